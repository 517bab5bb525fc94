// Each operator of operators.h as an IPluginV3, and the two entry points that TensorRT loads a library by.
#include <NvInferRuntime.h>

#include <atomic>
#include <cstdio>
#include <cstring>
#include <iterator>
#include <limits>
#include <new>

#include "operators.h"

namespace vsr {
namespace {

using namespace nvinfer1;

constexpr char const* kVersion = "1";
constexpr char const* kNamespace = "vsr_deploy";
constexpr int32_t kSuccess = 0;
constexpr int32_t kFailure = 1;
constexpr int64_t kMostInt32 = std::numeric_limits<int32_t>::max();

std::atomic<ILoggerFinder*> gLoggerFinder{nullptr};

int32_t fail(char const* plugin, char const* problem, char const* detail = "") noexcept {
    char message[256];
    std::snprintf(message, sizeof message, "%s: %s%s", plugin, problem, detail);
    ILoggerFinder* const finder = gLoggerFinder.load();
    if (ILogger* const logger = finder ? finder->findLogger() : nullptr) {
        logger->log(ILogger::Severity::kERROR, message);
    } else {  // the ONNX parser lends no logger
        std::fprintf(stderr, "%s\n", message);
    }
    return kFailure;
}

PluginField asField(Attribute attribute) noexcept {
    if (attribute.floats == 0) {
        return {attribute.name, attribute.data, PluginFieldType::kINT32, 1};
    }
    return {attribute.name, attribute.data, PluginFieldType::kFLOAT32, attribute.floats};
}

Planes planesOf(Dims const& dims) noexcept {
    return {dims.d[0], static_cast<int32_t>(dims.d[1]), static_cast<int32_t>(dims.d[2]),
            static_cast<int32_t>(dims.d[3])};
}

// An operator's attributes as TensorRT's fields. They point into the operator, or nowhere to describe the names alone.
template <typename Operator>
class Fields {
public:
    explicit Fields(Operator* op) noexcept {
        Operator blank{};
        auto const attributes = (op ? *op : blank).attributes();
        for (size_t index = 0; index < mFields.size(); ++index) {
            mFields[index] = asField(attributes[index]);
            if (!op) {
                mFields[index].data = nullptr;
            }
        }
    }
    Fields(Fields const&) = delete;
    Fields& operator=(Fields const&) = delete;

    PluginFieldCollection const* collection() const noexcept { return &mCollection; }

private:
    std::array<PluginField, std::tuple_size_v<decltype(Operator{}.attributes())>> mFields;
    PluginFieldCollection mCollection{static_cast<int32_t>(mFields.size()), mFields.data()};
};

template <typename Operator>
class Plugin final : public IPluginV3, public IPluginV3OneCore, public IPluginV3OneBuild, public IPluginV3OneRuntime {
public:
    explicit Plugin(Operator op, int32_t inputCount = 0) noexcept : mOperator(op), mInputCount(inputCount) {}

    IPluginCapability* getCapabilityInterface(PluginCapabilityType type) noexcept override {
        switch (type) {
            case PluginCapabilityType::kCORE:
                return static_cast<IPluginV3OneCore*>(this);
            case PluginCapabilityType::kBUILD:
                return static_cast<IPluginV3OneBuild*>(this);
            case PluginCapabilityType::kRUNTIME:
                return static_cast<IPluginV3OneRuntime*>(this);
        }
        return nullptr;
    }

    IPluginV3* clone() noexcept override { return new (std::nothrow) Plugin(mOperator, mInputCount); }
    IPluginV3* attachToContext(IPluginResourceContext* /*context*/) noexcept override { return clone(); }
    PluginFieldCollection const* getFieldsToSerialize() noexcept override { return mFields.collection(); }

    AsciiChar const* getPluginName() const noexcept override { return Operator::kName; }
    AsciiChar const* getPluginVersion() const noexcept override { return kVersion; }
    AsciiChar const* getPluginNamespace() const noexcept override { return kNamespace; }
    int32_t getNbOutputs() const noexcept override { return 1; }

    int32_t getOutputDataTypes(DataType* outputTypes, int32_t nbOutputs, DataType const* inputTypes,
                               int32_t nbInputs) const noexcept override {
        if (checkCounts(nbInputs, nbOutputs) != kSuccess) {
            return kFailure;
        }
        outputTypes[0] = inputTypes[0];
        return kSuccess;
    }

    int32_t getOutputShapes(DimsExprs const* inputs, int32_t nbInputs, DimsExprs const* /*shapeInputs*/,
                            int32_t /*nbShapeInputs*/, DimsExprs* outputs, int32_t nbOutputs,
                            IExprBuilder& builder) noexcept override {
        if (checkCounts(nbInputs, nbOutputs) != kSuccess) {
            return kFailure;
        }
        if (inputs[0].nbDims != 4) {
            return fail(Operator::kName, "every input must be [N, C, H, W]");
        }
        outputs[0] = inputs[0];
        outputs[0].d[1] = builder.operation(DimensionOperation::kPROD, *inputs[0].d[1],
                                            *builder.constant(mOperator.outputsPerChannel()));
        if (mOperator.reduction() > 1) {
            IDimensionExpr const& reduction = *builder.constant(mOperator.reduction());
            for (int32_t const axis : {2, 3}) {
                outputs[0].d[axis] = builder.operation(DimensionOperation::kCEIL_DIV, *inputs[0].d[axis], reduction);
            }
        }
        return kSuccess;
    }

    bool supportsFormatCombination(int32_t position, DynamicPluginTensorDesc const* tensors, int32_t nbInputs,
                                   int32_t /*nbOutputs*/) noexcept override {
        PluginTensorDesc const& tensor = tensors[position].desc;
        if (tensor.format != TensorFormat::kLINEAR) {
            return false;
        }
        if (position == 0) {
            return tensor.type == DataType::kFLOAT || (Operator::kTakesHalf && tensor.type == DataType::kHALF);
        }
        bool const isPositions = position < nbInputs && Operator::holdsPositions(position);
        return tensor.type == (isPositions ? DataType::kFLOAT : tensors[0].desc.type);
    }

    int32_t configurePlugin(DynamicPluginTensorDesc const* inputs, int32_t nbInputs,
                            DynamicPluginTensorDesc const* /*outputs*/, int32_t nbOutputs) noexcept override {
        return accept(nbInputs, nbOutputs, [&](int32_t input) { return inputs[input].desc.dims; });
    }

    size_t getWorkspaceSize(DynamicPluginTensorDesc const* inputs, int32_t /*nbInputs*/,
                            DynamicPluginTensorDesc const* /*outputs*/, int32_t /*nbOutputs*/) const noexcept override {
        return mOperator.workspace(planesOf(inputs[0].max));
    }

    int32_t onShapeChange(PluginTensorDesc const* inputs, int32_t nbInputs, PluginTensorDesc const* /*outputs*/,
                          int32_t nbOutputs) noexcept override {
        return accept(nbInputs, nbOutputs, [&](int32_t input) { return inputs[input].dims; });
    }

    int32_t enqueue(PluginTensorDesc const* inputDesc, PluginTensorDesc const* /*outputDesc*/,
                    void const* const* inputs, void* const* outputs, void* workspace,
                    cudaStream_t stream) noexcept override {
        if (mInputCount == 0) {  // enqueue is not told whether there is a mask
            return fail(Operator::kName, "enqueue came before any shapes");
        }
        Planes const planes = planesOf(inputDesc[0].dims);
        Element const element = inputDesc[0].type == DataType::kHALF ? Element::kHalf : Element::kFloat;
        cudaError_t const status = mOperator.launch({element, inputs, mInputCount, outputs[0], planes, workspace, stream});
        return status == cudaSuccess ? kSuccess
                                     : fail(Operator::kName, "the launch failed: ", cudaGetErrorString(status));
    }

private:
    static int32_t checkCounts(int32_t inputs, int32_t outputs) noexcept {
        bool const fit = inputs >= Operator::kFewestInputs && inputs <= Operator::kMostInputs && outputs == 1;
        return fit ? kSuccess : fail(Operator::kName, "wrong number of inputs or outputs");
    }

    // Refuses any shapes that would make the kernel leave its tensors. While building, an open dimension is -1.
    template <typename DimsOf>
    int32_t accept(int32_t inputs, int32_t outputs, DimsOf dimsOf) noexcept {
        mInputCount = 0;
        if (checkCounts(inputs, outputs) != kSuccess) {
            return kFailure;
        }
        Dims const x = dimsOf(0);
        for (int32_t input = 0; input < inputs; ++input) {
            Dims const dims = dimsOf(input);
            if (dims.nbDims != 4) {
                return fail(Operator::kName, "every input must be [N, C, H, W]");
            }
            bool const isTooLong = dims.d[2] > kLongestSide || dims.d[3] > kLongestSide;
            if (dims.d[0] > Operator::kMostBatch || dims.d[1] > kMostInt32 || isTooLong) {
                return fail(Operator::kName, "an input is too large");
            }
            for (int32_t const axis : {0, 2, 3}) {
                if (dims.d[axis] >= 0 && x.d[axis] >= 0 && dims.d[axis] != x.d[axis]) {
                    return fail(Operator::kName, "the inputs differ in batch, height or width");
                }
            }
            if (dims.d[1] >= 0 && x.d[1] >= 0 && !mOperator.channelsFit(input, dims.d[1], x.d[1])) {
                return fail(Operator::kName, "the inputs' channels don't fit the attributes");
            }
        }
        mInputCount = inputs;
        return kSuccess;
    }

    Operator mOperator;
    int32_t mInputCount;
    Fields<Operator> mFields{&mOperator};
};

// A serialised field need not be aligned, so its data is only ever copied.
bool readField(PluginField const& field, Attribute attribute) noexcept {
    PluginField const wanted = asField(attribute);
    if (!field.data || field.length != wanted.length) {
        return false;
    }
    if (field.type == wanted.type) {
        static_assert(sizeof(float) == sizeof(int32_t));
        std::memcpy(attribute.data, field.data, static_cast<size_t>(wanted.length) * sizeof(float));
        return true;
    }
    // ONNX integers are 64 bits wide, and not every version of the parser narrows them.
    if (field.type == PluginFieldType::kINT64 && wanted.type == PluginFieldType::kINT32) {
        int64_t wide = 0;
        std::memcpy(&wide, field.data, sizeof wide);
        int32_t& narrow = *static_cast<int32_t*>(attribute.data);
        narrow = static_cast<int32_t>(wide);
        return narrow == wide;
    }
    return false;
}

bool readAttribute(PluginFieldCollection const* fields, Attribute attribute) noexcept {
    for (int32_t index = 0; fields && index < fields->nbFields; ++index) {
        PluginField const& field = fields->fields[index];
        if (field.name && std::strcmp(field.name, attribute.name) == 0) {
            return readField(field, attribute);
        }
    }
    return false;
}

template <typename Operator>
class Creator final : public IPluginCreatorV3One {
public:
    AsciiChar const* getPluginName() const noexcept override { return Operator::kName; }
    AsciiChar const* getPluginVersion() const noexcept override { return kVersion; }
    AsciiChar const* getPluginNamespace() const noexcept override { return kNamespace; }
    PluginFieldCollection const* getFieldNames() noexcept override { return mFields.collection(); }

    IPluginV3* createPlugin(AsciiChar const* /*name*/, PluginFieldCollection const* fields,
                            TensorRTPhase /*phase*/) noexcept override {
        Operator op{};
        for (Attribute const attribute : op.attributes()) {
            if (!readAttribute(fields, attribute)) {
                fail(Operator::kName, "an attribute is missing, or has the wrong type or length: ", attribute.name);
                return nullptr;
            }
        }
        if (char const* const problem = op.problem()) {
            fail(Operator::kName, problem);
            return nullptr;
        }
        return new (std::nothrow) Plugin<Operator>(op);
    }

private:
    Fields<Operator> mFields{nullptr};
};

}  // namespace
}  // namespace vsr

#ifdef _WIN32
#define VSR_EXPORT extern "C" __declspec(dllexport)
#else
#define VSR_EXPORT extern "C" __attribute__((visibility("default")))
#endif

VSR_EXPORT void setLoggerFinder(nvinfer1::ILoggerFinder* finder) { vsr::gLoggerFinder = finder; }

VSR_EXPORT nvinfer1::IPluginCreatorInterface* const* getCreators(int32_t& count) {
    static vsr::Creator<vsr::DeformSample> deformSample;
    static vsr::Creator<vsr::AdaptiveFilter> adaptiveFilter;
    static vsr::Creator<vsr::OpticalFlow> opticalFlow;
    static nvinfer1::IPluginCreatorInterface* const creators[] = {&deformSample, &adaptiveFilter, &opticalFlow};
    count = static_cast<int32_t>(std::size(creators));
    return creators;
}
