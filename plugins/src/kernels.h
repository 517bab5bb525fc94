// The kernels' launchers. All tensors are contiguous NCHW. None of these allocates or waits.
#pragma once

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

namespace vsr {

enum class Element { kFloat, kHalf };

// An index within one plane fits 32 bits. An index across planes does not.
constexpr int64_t kLongestSide = 32768;

struct Planes {
    int64_t batch;
    int32_t channels, height, width;
};

// The sampling half of a deformable convolution. A 1x1 convolution over `columns` is the other half.
//   x        [N, C, H, W]
//   offset   [N, offsetGroups * k * k * 2, H, W], always FP32, dy before dx
//   mask     [N, offsetGroups * k * k, H, W], or null
//   columns  [N, C * k * k, H, W]: bilinear samples of x, with zeros outside the frame
cudaError_t launchDeformSample(Element element, void const* x, float const* offset, void const* mask, void* columns,
                               Planes planes, int32_t kernelSize, int32_t offsetGroups, cudaStream_t stream);

// Correlates each pixel of each channel with its own kernel, repeating the frame's edge.
//   x, y     [N, C, H, W]
//   filters  [N, C * k * k, H, W]
cudaError_t launchAdaptiveFilter(Element element, void const* x, void const* filters, void* y, Planes planes,
                                 int32_t kernelSize, cudaStream_t stream);

constexpr int32_t kWindowReach = 4;  // pixels on each side, of the optical flow's window
constexpr int32_t kWindowTaps = 2 * kWindowReach + 1;
constexpr int32_t kMostFlowLevels = 16;  // by then the longest side is one pixel
constexpr int64_t kMostFlowBatch = 65535;

// A filter along one axis.
template <int32_t kCount>
struct Taps {
    float weights[kCount];
};

// The constants of the optical flow. vsr_deploy/graph/fused/flow.py has their values and what each is for.
struct FlowMethod {
    int32_t levels, iterations;
    int32_t isHalved;
    float ridge;
    Taps<kWindowTaps> window;
    Taps<3> smoothing;
    Taps<4> halving;
    Taps<3> derivative;
};

// In bytes. It never falls as the planes grow.
size_t opticalFlowWorkspace(FlowMethod const& method, Planes planes);

// The motion, in pixels, by which `other` is warped to line up with `frame`.
//   frame, other  [N, 1, H, W]
//   flow          [N, 2, H, W], x before y. If it is halved, so are H and W, rounded up.
cudaError_t launchOpticalFlow(FlowMethod const& method, float const* frame, float const* other, float* flow,
                              Planes planes, void* workspace, cudaStream_t stream);

}  // namespace vsr
