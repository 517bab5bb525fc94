// What the kernels' files share.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>

#include "kernels.h"

namespace vsr {

constexpr int32_t kBlockSize = 256;
constexpr int64_t kMostGridRows = 65535;  // CUDA's limit. The kernels stride over any planes beyond it.

__device__ __forceinline__ int32_t clampTo(int32_t index, int32_t size) {
    if (index < 0) {
        return 0;
    }
    return index < size ? index : size - 1;
}

inline unsigned blocksFor(int32_t count, int32_t perBlock) {
    return static_cast<unsigned>((count + perBlock - 1) / perBlock);
}

// Runs a thread for each pixel of each of `count` planes.
template <typename... Parameters, typename... Arguments>
cudaError_t launchPerPixel(void (*kernel)(Parameters...), int32_t pixels, int64_t count, cudaStream_t stream,
                           Arguments... arguments) {
    if (pixels == 0 || count == 0) {
        return cudaSuccess;
    }
    cudaLaunchConfig_t config{};
    config.gridDim = dim3(blocksFor(pixels, kBlockSize), static_cast<unsigned>(std::min(count, kMostGridRows)));
    config.blockDim = dim3(kBlockSize);
    config.stream = stream;
    return cudaLaunchKernelEx(&config, kernel, arguments...);
}

}  // namespace vsr
