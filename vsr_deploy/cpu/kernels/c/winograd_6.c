// F(6x6, 3x3) with its products in floats.
#include "winograd_6.h"

static const float G[SPAN][3] = {
    {1, 0, 0},
    {-2 / 9.f, -2 / 9.f, -2 / 9.f},
    {-2 / 9.f, 2 / 9.f, -2 / 9.f},
    {1 / 90.f, 1 / 45.f, 2 / 45.f},
    {1 / 90.f, -1 / 45.f, 2 / 45.f},
    {1 / 45.f, 1 / 90.f, 1 / 180.f},
    {1 / 45.f, -1 / 90.f, 1 / 180.f},
    {0, 0, 1},
};

KERNEL(convolve_3x3_by_6, Convolution) { convolve_rows(args, first, end, scratch); }

KERNEL(transform_weights_by_6, WeightTransform) { transform_weights(args, G); }
