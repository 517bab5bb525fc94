// In both kernels a warp covers consecutive pixels of one plane, so offsets, masks, filters and results are read and
// written coalesced, and the reads of x fall on a few neighbouring lines. Positions and sums are FP32.
#include <cuda_fp16.h>

#include "launch.h"

namespace vsr {
namespace {

// The two pixels that a position lies between along one axis.
struct Span {
    int32_t first;
    float fraction;
    bool hasFirst, hasSecond;
};

// The offset is split before the pixel's index is added, so the fraction is as exact in a wide frame as in a small one.
__device__ __forceinline__ Span spanAt(int32_t regular, float offset, int32_t size) {
    if (!(fabsf(offset) < 2.0F * kLongestSide)) {  // NaN too: neither may be converted to an integer
        return {0, 0.0F, false, false};
    }
    float const whole = floorf(offset);
    int32_t const first = regular + static_cast<int32_t>(whole);
    bool const hasFirst = first >= 0 && first < size;
    bool const hasSecond = first >= -1 && first < size - 1;
    return {hasFirst || hasSecond ? first : 0, offset - whole, hasFirst, hasSecond};
}

template <typename T>
__device__ __forceinline__ float loadIf(bool inside, T const* plane, int32_t index) {
    return inside ? static_cast<float>(plane[index]) : 0.0F;
}

// A thread finds one tap's four neighbours once, and uses them for every channel of its offset group.
template <typename T>
__global__ void __launch_bounds__(kBlockSize)
    deformSample(T const* __restrict__ x, float const* __restrict__ offset, T const* __restrict__ mask,
                 T* __restrict__ columns, int64_t tapPlanes, int32_t groupChannels, int32_t height, int32_t width,
                 int32_t kernelSize) {
    int32_t const pixel = static_cast<int32_t>(blockIdx.x * blockDim.x + threadIdx.x);
    int32_t const pixels = height * width;
    int32_t const taps = kernelSize * kernelSize;
    int32_t const reach = kernelSize / 2;
    if (pixel >= pixels) {
        return;
    }
    int32_t const row = pixel / width;
    int32_t const column = pixel % width;
    for (int64_t tapPlane = blockIdx.y; tapPlane < tapPlanes; tapPlane += gridDim.y) {
        int32_t const tap = static_cast<int32_t>(tapPlane % taps);
        int64_t const firstChannel = tapPlane / taps * groupChannels;
        float const* const moved = offset + 2 * tapPlane * pixels + pixel;
        Span const down = spanAt(row + tap / kernelSize - reach, moved[0], height);
        Span const across = spanAt(column + tap % kernelSize - reach, moved[pixels], width);
        float const gain = mask ? static_cast<float>(mask[tapPlane * pixels + pixel]) : 1.0F;
        float const lower = gain * down.fraction;
        float const upper = gain * (1.0F - down.fraction);
        float const right = across.fraction;
        float const left = 1.0F - across.fraction;
        int32_t const corner = down.first * width + across.first;

        for (int64_t channel = firstChannel; channel < firstChannel + groupChannels; ++channel) {
            T const* const plane = x + channel * pixels;
            float const above = left * loadIf(down.hasFirst && across.hasFirst, plane, corner) +
                                right * loadIf(down.hasFirst && across.hasSecond, plane, corner + 1);
            float const below = left * loadIf(down.hasSecond && across.hasFirst, plane, corner + width) +
                                right * loadIf(down.hasSecond && across.hasSecond, plane, corner + width + 1);
            columns[(channel * taps + tap) * pixels + pixel] = static_cast<T>(upper * above + lower * below);
        }
    }
}

// With a size that is fixed at compile time, the taps' loads are unrolled and in flight together. 0 takes any size.
template <typename T, int32_t kFixedSize>
__global__ void __launch_bounds__(kBlockSize)
    adaptiveFilter(T const* __restrict__ x, T const* __restrict__ filters, T* __restrict__ y, int64_t planes,
                   int32_t height, int32_t width, int32_t anySize) {
    int32_t const pixel = static_cast<int32_t>(blockIdx.x * blockDim.x + threadIdx.x);
    int32_t const pixels = height * width;
    int32_t const size = kFixedSize ? kFixedSize : anySize;
    if (pixel >= pixels) {
        return;
    }
    int32_t const top = pixel / width - size / 2;
    int32_t const left = pixel % width - size / 2;
    for (int64_t plane = blockIdx.y; plane < planes; plane += gridDim.y) {
        int64_t weight = plane * size * size * pixels + pixel;
        float sum = 0.0F;
        for (int32_t ky = 0; ky < size; ++ky) {
            T const* const line = x + plane * pixels + clampTo(top + ky, height) * width;
            for (int32_t kx = 0; kx < size; ++kx, weight += pixels) {
                sum += static_cast<float>(filters[weight]) * static_cast<float>(line[clampTo(left + kx, width)]);
            }
        }
        y[plane * pixels + pixel] = static_cast<T>(sum);
    }
}

template <typename T>
cudaError_t deformSampleAs(void const* x, float const* offset, void const* mask, void* columns, Planes planes,
                           int32_t kernelSize, int32_t offsetGroups, cudaStream_t stream) {
    int64_t const tapPlanes = planes.batch * offsetGroups * kernelSize * kernelSize;
    return launchPerPixel(deformSample<T>, planes.height * planes.width, tapPlanes, stream, static_cast<T const*>(x),
                          offset, static_cast<T const*>(mask), static_cast<T*>(columns), tapPlanes,
                          planes.channels / offsetGroups, planes.height, planes.width, kernelSize);
}

template <typename T>
cudaError_t adaptiveFilterAs(void const* x, void const* filters, void* y, Planes planes, int32_t kernelSize,
                             cudaStream_t stream) {
    int64_t const count = planes.batch * planes.channels;
    auto* const kernel = kernelSize == 3 ? &adaptiveFilter<T, 3> : &adaptiveFilter<T, 0>;
    return launchPerPixel(kernel, planes.height * planes.width, count, stream, static_cast<T const*>(x),
                          static_cast<T const*>(filters), static_cast<T*>(y), count, planes.height, planes.width,
                          kernelSize);
}

}  // namespace

cudaError_t launchDeformSample(Element element, void const* x, float const* offset, void const* mask, void* columns,
                               Planes planes, int32_t kernelSize, int32_t offsetGroups, cudaStream_t stream) {
    auto* const typed = element == Element::kHalf ? &deformSampleAs<__half> : &deformSampleAs<float>;
    return typed(x, offset, mask, columns, planes, kernelSize, offsetGroups, stream);
}

cudaError_t launchAdaptiveFilter(Element element, void const* x, void const* filters, void* y, Planes planes,
                                 int32_t kernelSize, cudaStream_t stream) {
    auto* const typed = element == Element::kHalf ? &adaptiveFilterAs<__half> : &adaptiveFilterAs<float>;
    return typed(x, filters, y, planes, kernelSize, stream);
}

}  // namespace vsr
