// Pyramidal Lucas-Kanade in FP32. vsr_deploy/models/layers/optical_flow.py defines the method.
//
// A level takes one launch to make, and one for each iteration. An iteration keeps its gradients, warp and window in
// registers and shared memory, so it reads only the two frames and the last flow, and writes only the next.
#include <utility>

#include "launch.h"

namespace vsr {
namespace {

constexpr int32_t kTileWidth = 32;  // a warp
constexpr int32_t kTileHeight = 16;
constexpr int32_t kBlockHeight = kBlockSize / kTileWidth;
constexpr int32_t kApronWidth = kTileWidth + 2 * kWindowReach;  // a tile, and what its windows reach
constexpr int32_t kApronHeight = kTileHeight + 2 * kWindowReach;

// What the window averages: a pixel's symmetric 2x2 matrix, and its right-hand side.
enum Term { kXx, kXy, kYy, kPullX, kPullY, kTerms };

struct Size {
    int32_t height, width;
};

Size halved(Size size) { return {(size.height + 1) / 2, (size.width + 1) / 2}; }
__host__ __device__ __forceinline__ int32_t pixelsOf(Size size) { return size.height * size.width; }

// The flow that an iteration starts from, on its own level or the next coarser one. With no data it is zero.
struct Guess {
    float const* flow;
    Size size;
    float gain;
};

// Applies `taps` along both axes, with the edge repeated. The first tap lies one pixel before the stride's position.
template <int32_t kTaps, int32_t kStride>
__global__ void __launch_bounds__(kBlockSize)
    filterPlanes(float const* __restrict__ source, Size from, float* __restrict__ target, Size to, int64_t planes,
                 Taps<kTaps> taps, float gain) {
    int32_t const pixel = static_cast<int32_t>(blockIdx.x * blockDim.x + threadIdx.x);
    if (pixel >= pixelsOf(to)) {
        return;
    }
    int32_t const top = pixel / to.width * kStride - 1;
    int32_t const left = pixel % to.width * kStride - 1;
    for (int64_t plane = blockIdx.y; plane < planes; plane += gridDim.y) {
        float sum = 0.0F;
        for (int32_t ky = 0; ky < kTaps; ++ky) {
            float const* const line = source + plane * pixelsOf(from) + clampTo(top + ky, from.height) * from.width;
            float across = 0.0F;
            for (int32_t kx = 0; kx < kTaps; ++kx) {
                across += taps.weights[kx] * line[clampTo(left + kx, from.width)];
            }
            sum += taps.weights[ky] * across;
        }
        target[plane * pixelsOf(to) + pixel] = gain * sum;
    }
}

// Bilinear, with the edge repeated. The position is less than a pixel outside the plane.
__device__ __forceinline__ float sampleAt(float const* plane, Size size, float y, float x) {
    float const top = floorf(y);
    float const left = floorf(x);
    float const* const upper = plane + clampTo(static_cast<int32_t>(top), size.height) * size.width;
    float const* const lower = plane + clampTo(static_cast<int32_t>(top) + 1, size.height) * size.width;
    int32_t const first = clampTo(static_cast<int32_t>(left), size.width);
    int32_t const second = clampTo(static_cast<int32_t>(left) + 1, size.width);
    float const above = upper[first] + (x - left) * (upper[second] - upper[first]);
    float const below = lower[first] + (x - left) * (lower[second] - lower[first]);
    return above + (y - top) * (below - above);
}

// Where the centre of a pixel lies when its axis has `otherSide` pixels in place of `side`.
__device__ __forceinline__ float rescaled(int32_t index, int32_t side, int32_t otherSide) {
    return (static_cast<float>(index) + 0.5F) * (static_cast<float>(otherSide) / static_cast<float>(side)) - 0.5F;
}

// False for NaN too.
__device__ __forceinline__ bool isInside(float position, int32_t side) {
    return position > -0.5F && position < static_cast<float>(side) - 0.5F;
}

__device__ __forceinline__ void findTerms(float const* frame, float const* other, Size size, Guess guess,
                                          FlowMethod const& method, int32_t row, int32_t column,
                                          float (&terms)[kTerms]) {
    float dx = 0.0F;
    float dy = 0.0F;
    for (int32_t tap = 0; tap < 3; ++tap) {
        dx += method.derivative.weights[tap] * frame[row * size.width + clampTo(column + tap - 1, size.width)];
        dy += method.derivative.weights[tap] * frame[clampTo(row + tap - 1, size.height) * size.width + column];
    }
    float u = 0.0F;
    float v = 0.0F;
    if (guess.flow) {
        float const guessY = rescaled(row, size.height, guess.size.height);
        float const guessX = rescaled(column, size.width, guess.size.width);
        u = guess.gain * sampleAt(guess.flow, guess.size, guessY, guessX);
        v = guess.gain * sampleAt(guess.flow + pixelsOf(guess.size), guess.size, guessY, guessX);
    }
    float const x = static_cast<float>(column) + u;
    float const y = static_cast<float>(row) + v;
    float change = dx * u + dy * v;
    if (isInside(x, size.width) && isInside(y, size.height)) {  // what has left the frame says nothing
        change += frame[row * size.width + column] - sampleAt(other, size, y, x);
    }
    terms[kXx] = dx * dx + method.ridge;
    terms[kXy] = dx * dy;
    terms[kYy] = dy * dy + method.ridge;
    terms[kPullX] = dx * change + method.ridge * u;
    terms[kPullY] = dy * change + method.ridge * v;
}

// One iteration. A block has one tile of one picture. The matrix is worked out again in each iteration, which costs
// less memory traffic than keeping its inverse.
__global__ void __launch_bounds__(kBlockSize)
    refineFlow(float const* __restrict__ frames, float const* __restrict__ others, Size size, Guess guess,
               FlowMethod method, float* __restrict__ flows) {
    __shared__ float apron[kTerms][kApronHeight][kApronWidth];
    __shared__ float across[kTerms][kApronHeight][kTileWidth];
    int64_t const picture = blockIdx.z;
    int64_t const start = picture * pixelsOf(size);
    int32_t const top = static_cast<int32_t>(blockIdx.y) * kTileHeight;
    int32_t const left = static_cast<int32_t>(blockIdx.x) * kTileWidth;
    int32_t const lane = static_cast<int32_t>(threadIdx.x);
    int32_t const warp = static_cast<int32_t>(threadIdx.y);
    if (guess.flow) {
        guess.flow += 2 * picture * pixelsOf(guess.size);
    }

    for (int32_t place = warp * kTileWidth + lane; place < kApronHeight * kApronWidth; place += kBlockSize) {
        int32_t const row = top + place / kApronWidth - kWindowReach;
        int32_t const column = left + place % kApronWidth - kWindowReach;
        float terms[kTerms] = {};  // the window has zeros around the picture
        if (row >= 0 && row < size.height && column >= 0 && column < size.width) {
            findTerms(frames + start, others + start, size, guess, method, row, column, terms);
        }
        for (int32_t term = 0; term < kTerms; ++term) {
            apron[term][place / kApronWidth][place % kApronWidth] = terms[term];
        }
    }
    __syncthreads();

    for (int32_t line = warp; line < kApronHeight; line += kBlockHeight) {
        for (int32_t term = 0; term < kTerms; ++term) {
            float sum = 0.0F;
            for (int32_t tap = 0; tap < kWindowTaps; ++tap) {
                sum += method.window.weights[tap] * apron[term][line][lane + tap];
            }
            across[term][line][lane] = sum;
        }
    }
    __syncthreads();

    if (left + lane >= size.width) {
        return;
    }
    for (int32_t line = warp; line < kTileHeight && top + line < size.height; line += kBlockHeight) {
        float means[kTerms] = {};
        for (int32_t term = 0; term < kTerms; ++term) {
            for (int32_t tap = 0; tap < kWindowTaps; ++tap) {
                means[term] += method.window.weights[tap] * across[term][line + tap][lane];
            }
        }
        float const determinant = means[kXx] * means[kYy] - means[kXy] * means[kXy];
        float* const flow = flows + 2 * start + (top + line) * size.width + left + lane;
        flow[0] = (means[kYy] * means[kPullX] - means[kXy] * means[kPullY]) / determinant;
        flow[pixelsOf(size)] = (means[kXx] * means[kPullY] - means[kXy] * means[kPullX]) / determinant;
    }
}

// A level holds all of the batch's frames, and then all of the others.
struct Level {
    float* planes;
    Size size;
};

// One call's launches, in its workspace: two flows that the iterations take turns to write, and then the levels.
class Descent {
public:
    Descent(FlowMethod const& method, int64_t batch, Size size, float* workspace, cudaStream_t stream)
        : mMethod(method), mBatch(batch), mStream(stream), mWritten(workspace), mRead(after(mWritten, size)) {
        mLevels[0] = {after(mRead, size), size};
        for (int32_t index = 1; index < method.levels; ++index) {
            Level const finer = mLevels[index - 1];
            mLevels[index] = {after(finer.planes, finer.size), halved(finer.size)};
        }
    }

    cudaError_t run(float const* frames, float const* others, float* result) {
        Level const finest = mLevels[0];
        smooth(frames, finest.planes);
        smooth(others, othersOf(finest));
        for (int32_t index = 1; index < mMethod.levels; ++index) {
            halve(mLevels[index - 1].planes, mLevels[index - 1].size, mLevels[index].planes, 1.0F);
        }
        Guess guess{nullptr, {}, 0.0F};
        for (int32_t index = mMethod.levels - 1; index >= 0; --index) {
            guess.gain = 2.0F;
            for (int32_t iteration = 1; iteration <= mMethod.iterations; ++iteration) {
                bool const isResult = index == 0 && iteration == mMethod.iterations && !mMethod.isHalved;
                refine(mLevels[index], guess, isResult ? result : mWritten);
                std::swap(mWritten, mRead);
                guess = {mRead, mLevels[index].size, 1.0F};
            }
        }
        if (mMethod.isHalved) {
            halve(mRead, finest.size, result, 0.5F);
        }
        return mStatus;
    }

private:
    // Flows and levels alike have two planes for each picture.
    float* after(float* planes, Size size) const { return planes + 2 * mBatch * pixelsOf(size); }
    float* othersOf(Level level) const { return level.planes + mBatch * pixelsOf(level.size); }

    void note(cudaError_t status) {
        if (mStatus == cudaSuccess) {
            mStatus = status;
        }
    }

    void smooth(float const* source, float* target) {
        Size const size = mLevels[0].size;
        note(launchPerPixel(filterPlanes<3, 1>, pixelsOf(size), mBatch, mStream, source, size, target, size, mBatch,
                            mMethod.smoothing, 1.0F));
    }

    void halve(float const* source, Size size, float* target, float gain) {
        note(launchPerPixel(filterPlanes<4, 2>, pixelsOf(halved(size)), 2 * mBatch, mStream, source, size, target,
                            halved(size), 2 * mBatch, mMethod.halving, gain));
    }

    void refine(Level level, Guess guess, float* flows) {
        cudaLaunchConfig_t config{};
        config.gridDim = dim3(blocksFor(level.size.width, kTileWidth), blocksFor(level.size.height, kTileHeight),
                              static_cast<unsigned>(mBatch));
        config.blockDim = dim3(kTileWidth, kBlockHeight);
        config.stream = mStream;
        note(cudaLaunchKernelEx(&config, refineFlow, level.planes, othersOf(level), level.size, guess, mMethod, flows));
    }

    FlowMethod mMethod;
    int64_t mBatch;
    cudaStream_t mStream;
    float* mWritten;
    float* mRead;
    Level mLevels[kMostFlowLevels]{};
    cudaError_t mStatus = cudaSuccess;
};

}  // namespace

size_t opticalFlowWorkspace(FlowMethod const& method, Planes planes) {
    Size size{planes.height, planes.width};
    int64_t pixels = 2 * int64_t{pixelsOf(size)};
    for (int32_t level = 0; level < method.levels; ++level) {
        pixels += pixelsOf(size);
        size = halved(size);
    }
    return static_cast<size_t>(2 * planes.batch * pixels) * sizeof(float);
}

cudaError_t launchOpticalFlow(FlowMethod const& method, float const* frame, float const* other, float* flow,
                              Planes planes, void* workspace, cudaStream_t stream) {
    Size const size{planes.height, planes.width};
    if (planes.batch == 0 || pixelsOf(size) == 0) {
        return cudaSuccess;
    }
    return Descent(method, planes.batch, size, static_cast<float*>(workspace), stream).run(frame, other, flow);
}

}  // namespace vsr
