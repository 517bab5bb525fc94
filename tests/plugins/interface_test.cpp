// Takes each plugin through all that TensorRT asks of one.
#include <cuda_runtime.h>
#include <sys/mman.h>

#include <deque>
#include <map>
#include <utility>

#include "host.h"

namespace {

struct Log final : ILogger, ILoggerFinder {
    std::string last;
    void log(Severity, AsciiChar const* message) noexcept override { last = message; }
    ILogger* findLogger() override { return this; }
    bool took(char const* words) { return std::exchange(last, "").find(words) != std::string::npos; }
} gLog;

struct Number final : IDimensionExpr {
    struct Value final : apiv::VDimensionExpr {
        int64_t number = 0;
        bool isConstant() const override { return true; }
        int64_t getConstantValue() const override { return number; }
        bool isSizeTensor() const override { return false; }
    } value;
    explicit Number(int64_t number) {
        value.number = number;
        mImpl = &value;
    }
};

struct Arithmetic final : IExprBuilder {
    struct Rules final : apiv::VExprBuilder {
        std::deque<Number> numbers;
        IDimensionExpr const* constant(int64_t value) override { return &numbers.emplace_back(value); }
        IDimensionExpr const* operation(DimensionOperation op, IDimensionExpr const& a,
                                        IDimensionExpr const& b) override {
            if (op == DimensionOperation::kCEIL_DIV) {
                return constant((a.getConstantValue() + b.getConstantValue() - 1) / b.getConstantValue());
            }
            CHECK(op == DimensionOperation::kPROD);
            return constant(a.getConstantValue() * b.getConstantValue());
        }
        IDimensionExpr const* declareSizeTensor(int32_t, IDimensionExpr const&, IDimensionExpr const&) override {
            return nullptr;
        }
    } rules;
    Arithmetic() { mImpl = &rules; }
};

struct Case {
    std::string name;
    Attributes attributes;
    std::vector<int64_t> channels;  // of the inputs, then of the output
    int32_t positions;              // the input that stays FP32, if any
    bool takesHalf = true;
    int64_t reduction = 1;  // of the output's sides

    int32_t inputs() const { return static_cast<int32_t>(channels.size()) - 1; }
    std::vector<PluginTensorDesc> tensors(int64_t height = 5, int64_t width = 7) const {
        std::vector<PluginTensorDesc> result;
        for (int64_t const count : channels) {
            result.push_back(tensor(Dims4(2, count, height, width)));
        }
        for (int32_t const axis : {2, 3}) {
            int64_t& side = result.back().dims.d[axis];
            side = (side + reduction - 1) / reduction;
        }
        return result;
    }
};

std::vector<float> result(Plugin const& plugin, Case const& test) {
    std::deque<std::vector<float>> buffers;
    std::vector<void*> data;
    for (int64_t const count : test.channels) {
        auto& buffer = buffers.emplace_back(2 * count * 5 * 7);
        for (size_t index = 0; index < buffer.size(); ++index) {
            buffer[index] = static_cast<float>(index * 37 % 101) / 40 - 1;
        }
        data.push_back(buffer.data());
    }
    auto const stream = reinterpret_cast<cudaStream_t>(&buffers);
    std::vector<char> workspace(workspaceBytes(plugin, dynamic(test.tensors())));
    CHECK(setShapes(plugin, test.tensors()) == 0);
    CHECK(enqueue(plugin, test.tensors(), data, workspace.data(), stream) == 0);
    CHECK(std::exchange(gLastStream, nullptr) == stream);
    return buffers.back();
}

void testCloningAndSerialising(Case const& test) {
    Plugin original = create(test.name, test.attributes);
    CHECK(core(original).getPluginName() == test.name);
    CHECK(core(original).getPluginVersion() == std::string(creator(test.name).getPluginVersion()));
    CHECK(core(original).getPluginNamespace() == std::string(creator(test.name).getPluginNamespace()));
    CHECK(creator(test.name).getFieldNames()->nbFields == static_cast<int32_t>(test.attributes.size()));
    std::vector<float> const expected = result(original, test);
    Plugin const clone(original->clone()), attached(runtime(original).attachToContext(nullptr));
    original.reset();  // neither may point into it
    CHECK(result(clone, test) == expected && result(attached, test) == expected);

    std::map<std::string, std::string> stored;
    std::vector<PluginField> fields;
    PluginFieldCollection const& serialised = *runtime(clone).getFieldsToSerialize();
    for (int32_t index = 0; index < serialised.nbFields; ++index) {
        PluginField const& field = serialised.fields[index];
        CHECK(field.type == PluginFieldType::kINT32 || field.type == PluginFieldType::kFLOAT32);
        std::string const bytes(static_cast<char const*>(field.data), 4 * field.length);
        auto const entry = stored.emplace(field.name, "?" + bytes).first;
        fields.emplace_back(entry->first.c_str(), entry->second.data() + 1, field.type, field.length);  // not aligned
    }
    Plugin const recreated = create(test.name, fields, TensorRTPhase::kRUNTIME);
    stored.clear();
    CHECK(recreated && result(recreated, test) == expected);
}

void testFormats(Case const& test) {
    Plugin const plugin = create(test.name, test.attributes);
    CHECK(build(plugin).getNbOutputs() == 1);
    for (DataType const type : {DataType::kFLOAT, DataType::kHALF}) {
        if (type == DataType::kHALF && !test.takesHalf) {
            continue;
        }
        auto tensors = dynamic(test.tensors());
        std::vector<DataType> types;
        for (int32_t position = 0; position <= test.inputs(); ++position) {
            PluginTensorDesc& desc = tensors[position].desc;
            auto const supported = [&] {
                return build(plugin).supportsFormatCombination(position, tensors.data(), test.inputs(), 1);
            };
            DataType const right = position == test.positions ? DataType::kFLOAT : type;
            for (DataType const other : {DataType::kFLOAT, DataType::kHALF, DataType::kINT8, DataType::kBF16}) {
                desc.type = other;
                bool const isTaken = other == DataType::kFLOAT || (other == DataType::kHALF && test.takesHalf);
                CHECK(supported() == (position ? other == right : isTaken));
            }
            desc.type = types.emplace_back(right);
            desc.format = TensorFormat::kHWC8;
            CHECK(!supported());
            desc.format = TensorFormat::kLINEAR;
        }
        DataType output = DataType::kBOOL;
        CHECK(build(plugin).getOutputDataTypes(&output, 1, types.data(), test.inputs()) == 0 && output == type);
        CHECK(build(plugin).getOutputDataTypes(&output, 1, types.data(), 1) != 0 && gLog.took("number of inputs"));
    }
}

void testShapes(Case const& test) {
    Plugin const plugin = create(test.name, test.attributes);
    Arithmetic arithmetic;
    std::vector<DimsExprs> shapes;
    for (int64_t const count : test.channels) {
        shapes.push_back(
            {4, {arithmetic.constant(2), arithmetic.constant(count), arithmetic.constant(5), arithmetic.constant(7)}});
    }
    DimsExprs output{};
    CHECK(build(plugin).getOutputShapes(shapes.data(), test.inputs(), nullptr, 0, &output, 1, arithmetic) == 0);
    CHECK(output.nbDims == 4);
    for (int32_t axis = 0; axis < 4; ++axis) {
        CHECK(output.d[axis]->getConstantValue() == test.tensors().back().dims.d[axis]);
    }
    shapes[0].nbDims = 3;
    CHECK(build(plugin).getOutputShapes(shapes.data(), test.inputs(), nullptr, 0, &output, 1, arithmetic) != 0);

    auto open = dynamic(test.tensors());
    for (DynamicPluginTensorDesc& each : open) {
        each.desc.dims.d[2] = each.desc.dims.d[3] = -1;
        each.min.d[2] = each.min.d[3] = each.opt.d[2] = each.opt.d[3] = 1;
    }
    CHECK(workspaceBytes(plugin, open) == workspaceBytes(plugin, dynamic(test.tensors())));  // for the largest size
    CHECK(build(plugin).configurePlugin(open.data(), test.inputs(), &open.back(), 1) == 0);
    std::vector<void*> const nothing(test.channels.size());
    CHECK(setShapes(plugin, test.tensors(0, 7)) == 0 && enqueue(plugin, test.tensors(0, 7), nothing) == 0);
    CHECK(setShapes(plugin, test.tensors(5, 40000)) != 0 && gLog.took("too large"));
    for (int32_t input = 0; input < test.inputs(); ++input) {
        for (int32_t axis = 0; axis < 4; ++axis) {
            auto tensors = test.tensors();
            ++tensors[input].dims.d[axis];
            CHECK(setShapes(plugin, tensors) != 0 && gLog.took(axis == 1 ? "channels" : "differ"));
            CHECK(enqueue(plugin, tensors, nothing) != 0);
        }
    }
}

void testBadAttributes(Case const& test) {
    for (size_t index = 0; index < test.attributes.size(); ++index) {
        std::string const key = test.attributes[index].name;
        std::vector<int64_t> values{key == "halved" ? 2 : 0, -1, (int64_t{1} << 32) + 3};
        if (key == "kernel_size") {
            values.insert(values.end(), {2, 33});
        } else if (key == "levels" || key == "iterations") {
            values.push_back(17);
        }
        Attributes attributes = test.attributes;
        attributes[index].floats.push_back(1);  // one too many, or a float for an integer
        CHECK(!create(test.name, attributes) && gLog.took(key.c_str()));
        for (int64_t const value : values) {
            attributes[index] = {key, value};
            CHECK(!create(test.name, attributes) && gLog.took(key.c_str()));
        }
        attributes.erase(attributes.begin() + index);
        CHECK(!create(test.name, attributes) && gLog.took(key.c_str()));
    }
    CHECK(!creator(test.name).createPlugin("layer", nullptr, TensorRTPhase::kBUILD));
}

void testBadFields() {
    int32_t const three[] = {3, 3};
    for (PluginField const& field : {PluginField("kernel_size", three, PluginFieldType::kINT32, 2),
                                     PluginField("kernel_size", nullptr, PluginFieldType::kINT32, 1), PluginField()}) {
        CHECK(!create("VsrAdaptiveFilter", std::vector{field}) && gLog.took("kernel_size"));
    }
}

Case opticalFlow(bool isHalved) {
    Attributes const attributes{{"levels", 2},
                                {"iterations", 1},
                                {"halved", isHalved},
                                {"ridge", 0, {0.01F}},
                                {"window", 0, std::vector(9, 1.0F / 9)},
                                {"smoothing", 0, std::vector(3, 1.0F / 3)},
                                {"halving", 0, std::vector(4, 1.0F / 4)},
                                {"derivative", 0, {-0.5F, 0, 0.5F}}};
    return {"VsrOpticalFlow", attributes, {1, 1, 2}, -1, false, isHalved ? 2 : 1};
}

// With 2^30 pixels a plane, every index past the second plane needs 64 bits. Untouched pages take no memory.
void testHugeTensors(Case const& test) {
    int64_t const side = 32768, pixels = side * side;
    std::vector<void*> data;
    std::vector<PluginTensorDesc> tensors;
    std::vector<float*> lastElements;
    for (int64_t const count : test.channels) {
        size_t const bytes = count * pixels * sizeof(float);
        data.push_back(
            mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
        CHECK(data.back() != MAP_FAILED);
        tensors.push_back(tensor(Dims4(1, count, side, side)));
        lastElements.push_back(static_cast<float*>(data.back()) + count * pixels - 1);
    }
    *lastElements[0] = 3;
    *lastElements[test.inputs() - 1] = 5;  // the mask or the filter
    Plugin const plugin = create(test.name, test.attributes);
    gLastBlockOnly = true;
    CHECK(setShapes(plugin, tensors) == 0 && enqueue(plugin, tensors, data) == 0);
    gLastBlockOnly = false;
    CHECK(*lastElements.back() == 15);
}

}  // namespace

int main() {
    CHECK(!create("VsrAdaptiveFilter", Attributes{}));  // with no logger yet
    setLoggerFinder(&gLog);
    Attributes const deform{{"kernel_size", 3}, {"offset_groups", 2}};
    for (Case const& test :
         {Case{"VsrDeformSample", deform, {4, 36, 36}, 1}, Case{"VsrDeformSample", deform, {4, 36, 18, 36}, 1},
          Case{"VsrAdaptiveFilter", {{"kernel_size", 5}}, {3, 75, 3}, -1}, opticalFlow(false), opticalFlow(true)}) {
        testCloningAndSerialising(test);
        testFormats(test);
        testShapes(test);
        testBadAttributes(test);
    }
    testBadFields();
    testHugeTensors({"VsrDeformSample", {{"kernel_size", 1}, {"offset_groups", 3}}, {3, 6, 3, 3}, 1});
    testHugeTensors({"VsrAdaptiveFilter", {{"kernel_size", 1}}, {3, 3, 3}, -1});
    std::puts("passed");
}
