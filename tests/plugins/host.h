// Reaches the plugins as TensorRT does: through the library's entry points and the IPluginV3 interfaces.
#pragma once

#include <NvInferRuntime.h>

#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>
#include <vector>

using namespace nvinfer1;

extern "C" void setLoggerFinder(ILoggerFinder* finder);
extern "C" IPluginCreatorInterface* const* getCreators(int32_t& count);

#define CHECK(condition)                                                         \
    do {                                                                         \
        if (!(condition)) {                                                      \
            std::fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition); \
            std::exit(1);                                                        \
        }                                                                        \
    } while (false)

using Plugin = std::unique_ptr<IPluginV3>;

// As the ONNX parser hands it over: one wide integer, or floats if there are any.
struct Attribute {
    std::string name;
    int64_t integer;
    std::vector<float> floats{};
};
using Attributes = std::vector<Attribute>;

inline IPluginCreatorV3One& creator(std::string const& name) {
    int32_t count = 0;
    IPluginCreatorInterface* const* const creators = getCreators(count);
    for (int32_t index = 0;; ++index) {
        CHECK(index < count);
        auto& found = dynamic_cast<IPluginCreatorV3One&>(*creators[index]);
        if (name == found.getPluginName()) {
            return found;
        }
    }
}

inline Plugin create(std::string const& name, std::vector<PluginField> const& fields,
                     TensorRTPhase phase = TensorRTPhase::kBUILD) {
    PluginFieldCollection const collection{static_cast<int32_t>(fields.size()), fields.data()};
    return Plugin(creator(name).createPlugin("layer", &collection, phase));
}

inline Plugin create(std::string const& name, Attributes const& attributes) {
    std::vector<PluginField> fields;
    for (auto const& [key, integer, floats] : attributes) {
        if (floats.empty()) {
            fields.emplace_back(key.c_str(), &integer, PluginFieldType::kINT64, 1);
        } else {
            fields.emplace_back(key.c_str(), floats.data(), PluginFieldType::kFLOAT32, floats.size());
        }
    }
    return create(name, fields);
}

inline IPluginV3OneCore& core(Plugin const& plugin) {
    return dynamic_cast<IPluginV3OneCore&>(*plugin->getCapabilityInterface(PluginCapabilityType::kCORE));
}
inline IPluginV3OneBuild& build(Plugin const& plugin) {
    return dynamic_cast<IPluginV3OneBuild&>(*plugin->getCapabilityInterface(PluginCapabilityType::kBUILD));
}
inline IPluginV3OneRuntime& runtime(Plugin const& plugin) {
    return dynamic_cast<IPluginV3OneRuntime&>(*plugin->getCapabilityInterface(PluginCapabilityType::kRUNTIME));
}

inline PluginTensorDesc tensor(Dims dims, DataType type = DataType::kFLOAT) {
    return {dims, type, TensorFormat::kLINEAR, 1.0F};
}

inline std::vector<DynamicPluginTensorDesc> dynamic(std::vector<PluginTensorDesc> const& tensors) {
    std::vector<DynamicPluginTensorDesc> result;
    for (auto const& desc : tensors) {
        result.push_back({desc, desc.dims, desc.dims, desc.dims});
    }
    return result;
}

// Here and below, `tensors` are the inputs and then the output.
inline size_t workspaceBytes(Plugin const& plugin, std::vector<DynamicPluginTensorDesc> const& tensors) {
    return build(plugin).getWorkspaceSize(tensors.data(), static_cast<int32_t>(tensors.size()) - 1, &tensors.back(), 1);
}

inline int32_t setShapes(Plugin const& plugin, std::vector<PluginTensorDesc> const& tensors) {
    return runtime(plugin).onShapeChange(tensors.data(), static_cast<int32_t>(tensors.size()) - 1, &tensors.back(), 1);
}

inline int32_t enqueue(Plugin const& plugin, std::vector<PluginTensorDesc> const& tensors,
                       std::vector<void*> const& data, void* workspace = nullptr, cudaStream_t stream = nullptr) {
    return runtime(plugin).enqueue(tensors.data(), &tensors.back(), data.data(), &data.back(), workspace, stream);
}
