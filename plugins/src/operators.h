// What sets each plugin apart: its attributes, the channels of its tensors, and its kernel.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "kernels.h"

namespace vsr {

constexpr int32_t kLargestKernel = 31;
constexpr int32_t kMostIterations = 16;

// A member of an operator, as TensorRT names and stores it: one int32, or some floats.
struct Attribute {
    char const* name;
    void* data;
    int32_t floats = 0;
};

// What `enqueue` is given. `planes` is the shape of the first input.
struct Launch {
    Element element;
    void const* const* inputs;
    int32_t inputCount;
    void* output;
    Planes planes;
    void* workspace;
    cudaStream_t stream;
};

// What holds for an operator unless it says otherwise.
struct Usual {
    static constexpr int32_t kFewestInputs = 2;
    static constexpr int32_t kMostInputs = 2;
    static constexpr int64_t kMostBatch = INT64_MAX;
    static constexpr bool kTakesHalf = true;

    static bool holdsPositions(int32_t /*input*/) { return false; }
    static int64_t reduction() { return 1; }  // an input's height and width over the output's
    static size_t workspace(Planes /*planes*/) { return 0; }
};

inline char const* kernelSizeProblem(int32_t size) {
    return size >= 1 && size <= kLargestKernel && size % 2 == 1 ? nullptr : "kernel_size must be odd, from 1 to 31";
}

// (x, offset[, mask]) -> columns
struct DeformSample : Usual {
    static constexpr char const* kName = "VsrDeformSample";
    static constexpr int32_t kMostInputs = 3;

    int32_t kernelSize, offsetGroups;

    std::array<Attribute, 2> attributes() { return {{{"kernel_size", &kernelSize}, {"offset_groups", &offsetGroups}}}; }
    int64_t taps() const { return int64_t{kernelSize} * kernelSize; }

    char const* problem() const {
        return offsetGroups < 1 ? "offset_groups must be positive" : kernelSizeProblem(kernelSize);
    }
    static bool holdsPositions(int32_t input) { return input == 1; }
    int64_t outputsPerChannel() const { return taps(); }

    bool channelsFit(int32_t input, int64_t channels, int64_t channelsOfX) const {
        if (input == 0) {
            return channelsOfX % offsetGroups == 0;
        }
        int64_t const valuesPerTap = holdsPositions(input) ? 2 : 1;
        return channels == offsetGroups * taps() * valuesPerTap;
    }

    cudaError_t launch(Launch const& call) const {
        void const* const mask = call.inputCount == 3 ? call.inputs[2] : nullptr;
        return launchDeformSample(call.element, call.inputs[0], static_cast<float const*>(call.inputs[1]), mask,
                                  call.output, call.planes, kernelSize, offsetGroups, call.stream);
    }
};

// (x, filters) -> y
struct AdaptiveFilter : Usual {
    static constexpr char const* kName = "VsrAdaptiveFilter";

    int32_t kernelSize;

    std::array<Attribute, 1> attributes() { return {{{"kernel_size", &kernelSize}}}; }
    char const* problem() const { return kernelSizeProblem(kernelSize); }
    static int64_t outputsPerChannel() { return 1; }

    bool channelsFit(int32_t input, int64_t channels, int64_t channelsOfX) const {
        return input == 0 || channels == channelsOfX * kernelSize * kernelSize;
    }

    cudaError_t launch(Launch const& call) const {
        return launchAdaptiveFilter(call.element, call.inputs[0], call.inputs[1], call.output, call.planes, kernelSize,
                                    call.stream);
    }
};

// (frame, other) -> flow
struct OpticalFlow : Usual {
    static constexpr char const* kName = "VsrOpticalFlow";
    static constexpr int64_t kMostBatch = kMostFlowBatch;
    static constexpr bool kTakesHalf = false;

    FlowMethod method;

    std::array<Attribute, 8> attributes() {
        return {{{"levels", &method.levels},
                 {"iterations", &method.iterations},
                 {"halved", &method.isHalved},
                 {"ridge", &method.ridge, 1},
                 filter("window", method.window),
                 filter("smoothing", method.smoothing),
                 filter("halving", method.halving),
                 filter("derivative", method.derivative)}};
    }

    char const* problem() const {
        if (method.levels < 1 || method.levels > kMostFlowLevels) {
            return "levels must be from 1 to 16";
        }
        if (method.iterations < 1 || method.iterations > kMostIterations) {
            return "iterations must be from 1 to 16";
        }
        if (method.isHalved != 0 && method.isHalved != 1) {
            return "halved must be 0 or 1";
        }
        return method.ridge > 0 ? nullptr : "ridge must be positive";
    }
    static int64_t outputsPerChannel() { return 2; }
    int64_t reduction() const { return method.isHalved ? 2 : 1; }
    size_t workspace(Planes planes) const { return opticalFlowWorkspace(method, planes); }
    static bool channelsFit(int32_t /*input*/, int64_t channels, int64_t /*channelsOfX*/) { return channels == 1; }

    cudaError_t launch(Launch const& call) const {
        return launchOpticalFlow(method, static_cast<float const*>(call.inputs[0]),
                                 static_cast<float const*>(call.inputs[1]), static_cast<float*>(call.output),
                                 call.planes, call.workspace, call.stream);
    }

private:
    template <int32_t kCount>
    static Attribute filter(char const* name, Taps<kCount>& taps) {
        return {name, taps.weights, kCount};
    }
};

}  // namespace vsr
