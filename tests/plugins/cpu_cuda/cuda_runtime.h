// Blocks run one after another. So do the threads of a one-dimensional block, which must not call __syncthreads. Those
// of a two-dimensional block are real threads, so that ThreadSanitizer sees a race on shared memory.
#pragma once

#include <math.h>
#include <pthread.h>

#include <functional>
#include <thread>

#include "cuda_runtime_api.h"

#define __global__
#define __host__
#define __device__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(threads)

struct dim3 {
    unsigned x, y, z;
    constexpr dim3(unsigned x_ = 1, unsigned y_ = 1, unsigned z_ = 1) : x(x_), y(y_), z(z_) {}
};

struct cudaLaunchConfig_t {
    dim3 gridDim, blockDim;
    cudaStream_t stream;
};

inline thread_local dim3 threadIdx;
inline dim3 blockIdx, blockDim, gridDim;
inline cudaStream_t gLastStream = nullptr;
inline bool gLastBlockOnly = false;  // for tensors too large to walk through

// The threads of a block. They last as long as the process, since starting one under a sanitiser is slow.
class BlockThreads {
public:
    static constexpr unsigned kCount = 256;

    static BlockThreads& instance() {
        static BlockThreads* const threads = new BlockThreads;
        return *threads;
    }

    void run(std::function<void()> const& work) {
        mWork = &work;
        pthread_barrier_wait(&mTurn);
        pthread_barrier_wait(&mTurn);
    }

    void synchronise() { pthread_barrier_wait(&mBarrier); }

private:
    BlockThreads() {
        pthread_barrier_init(&mTurn, nullptr, kCount + 1);
        pthread_barrier_init(&mBarrier, nullptr, kCount);
        for (unsigned index = 0; index < kCount; ++index) {
            std::thread(&BlockThreads::serve, this, index).detach();
        }
    }

    void serve(unsigned index) {
        while (true) {
            pthread_barrier_wait(&mTurn);
            threadIdx = dim3(index % blockDim.x, index / blockDim.x, 0);
            (*mWork)();
            pthread_barrier_wait(&mTurn);
        }
    }

    pthread_barrier_t mTurn;  // at the start and the end of each block, with the caller
    pthread_barrier_t mBarrier;
    std::function<void()> const* mWork = nullptr;
};

inline void __syncthreads() {
    if (blockDim.y == 1) {
        std::abort();
    }
    BlockThreads::instance().synchronise();
}

inline void runBlock(std::function<void()> const& work) {
    if (blockDim.y > 1) {
        BlockThreads::instance().run(work);
        return;
    }
    for (threadIdx = dim3(0, 0, 0); threadIdx.x < blockDim.x; ++threadIdx.x) {
        work();
    }
}

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(cudaLaunchConfig_t const* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
    gridDim = config->gridDim;
    blockDim = config->blockDim;
    gLastStream = config->stream;
    bool const gridFits = gridDim.x >= 1 && gridDim.y >= 1 && gridDim.y <= 65535 && gridDim.z >= 1 && gridDim.z <= 65535;
    bool const blockFits = blockDim.x * blockDim.y == BlockThreads::kCount && blockDim.z == 1;
    if (!gridFits || !blockFits) {
        return cudaErrorInvalidConfiguration;
    }
    std::function<void()> const work = [&] { kernel(arguments...); };
    for (blockIdx.z = 0; blockIdx.z < gridDim.z; ++blockIdx.z) {
        for (blockIdx.y = gLastBlockOnly ? gridDim.y - 1 : 0; blockIdx.y < gridDim.y; ++blockIdx.y) {
            for (blockIdx.x = gLastBlockOnly ? gridDim.x - 1 : 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                runBlock(work);
            }
        }
    }
    return cudaSuccess;
}
