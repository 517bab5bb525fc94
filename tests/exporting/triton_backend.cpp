// A small stand-in for Triton's ONNX Runtime backend, which comes only in NVIDIA's containers.
// With it, the real server reads the configuration, makes the reset and keeps the states.

#include <onnxruntime_cxx_api.h>

#include <stdexcept>
#include <cstring>
#include <string>
#include <vector>

// The server's C interface. Each function returns an error, or null.
extern "C" {
void* TRITONBACKEND_ModelInstanceModel(void* instance, void** model);
void* TRITONBACKEND_ModelRepository(void* model, int* kind, const char** folder);
void* TRITONBACKEND_ModelInstanceSetState(void* instance, void* own);
void* TRITONBACKEND_ModelInstanceState(void* instance, void** own);
void* TRITONBACKEND_RequestInputCount(void* request, uint32_t* count);
void* TRITONBACKEND_RequestInputByIndex(void* request, uint32_t index, void** input);
void* TRITONBACKEND_InputProperties(void* input, const char** name, int* type, const int64_t** shape, uint32_t* rank,
                                    uint64_t* bytes, uint32_t* pieces);
void* TRITONBACKEND_InputBuffer(void* input, uint32_t piece, const void** data, uint64_t* bytes, int* memory,
                                int64_t* device);
void* TRITONBACKEND_ResponseNew(void** response, void* request);
void* TRITONBACKEND_ResponseOutput(void* response, void** output, const char* name, int type, const int64_t* shape,
                                   uint32_t rank);
void* TRITONBACKEND_OutputBuffer(void* output, void** data, uint64_t bytes, int* memory, int64_t* device);
void* TRITONBACKEND_StateNew(void** state, void* request, const char* name, int type, const int64_t* shape,
                             uint32_t rank);
void* TRITONBACKEND_StateBuffer(void* state, void** data, uint64_t bytes, int* memory, int64_t* device);
void* TRITONBACKEND_StateUpdate(void* state);
void* TRITONBACKEND_ResponseSend(void* response, uint32_t flags, void* error);
void* TRITONBACKEND_RequestRelease(void* request, uint32_t flags);
const char* TRITONSERVER_ErrorMessage(void* error);
}

namespace {

constexpr int kFloat32 = 11;
constexpr uint32_t kFinal = 1;

void check(void* error) {
    if (error) {
        throw std::runtime_error(TRITONSERVER_ErrorMessage(error));  // which ends the server, and so fails the test
    }
}

Ort::Value read_input(void* input, const char** name) {
    const int64_t* shape;
    uint32_t rank, pieces;
    check(TRITONBACKEND_InputProperties(input, name, nullptr, &shape, &rank, nullptr, &pieces));
    auto tensor = Ort::Value::CreateTensor<float>(Ort::AllocatorWithDefaultOptions(), shape, rank);
    char* target = tensor.GetTensorMutableData<char>();
    for (uint32_t piece = 0; piece < pieces; ++piece) {
        const void* data;
        uint64_t bytes;
        int memory = 0;
        int64_t device = 0;
        check(TRITONBACKEND_InputBuffer(input, piece, &data, &bytes, &memory, &device));
        std::memcpy(target, data, bytes);
        target += bytes;
    }
    return tensor;
}

void write_output(void* request, void* response, const std::string& name, const Ort::Value& tensor) {
    const auto shape = tensor.GetTensorTypeAndShapeInfo().GetShape();
    const uint64_t bytes = tensor.GetTensorTypeAndShapeInfo().GetElementCount() * sizeof(float);
    void *target, *data;
    int memory = 0;
    int64_t device = 0;
    if (name == "out") {
        check(TRITONBACKEND_ResponseOutput(response, &target, name.c_str(), kFloat32, shape.data(), shape.size()));
        check(TRITONBACKEND_OutputBuffer(target, &data, bytes, &memory, &device));
        std::memcpy(data, tensor.GetTensorRawData(), bytes);
    } else {
        check(TRITONBACKEND_StateNew(&target, request, name.c_str(), kFloat32, shape.data(), shape.size()));
        check(TRITONBACKEND_StateBuffer(target, &data, bytes, &memory, &device));
        std::memcpy(data, tensor.GetTensorRawData(), bytes);
        check(TRITONBACKEND_StateUpdate(target));
    }
}

void answer(Ort::Session& session, void* request) {
    uint32_t count;
    check(TRITONBACKEND_RequestInputCount(request, &count));
    std::vector<const char*> input_names(count);
    std::vector<Ort::Value> inputs;
    for (uint32_t index = 0; index < count; ++index) {
        void* input;
        check(TRITONBACKEND_RequestInputByIndex(request, index, &input));
        inputs.push_back(read_input(input, &input_names[index]));
    }
    const std::vector<std::string> names = session.GetOutputNames();
    std::vector<const char*> output_names;
    for (const auto& name : names) {
        output_names.push_back(name.c_str());
    }
    auto outputs = session.Run({}, input_names.data(), inputs.data(), count, output_names.data(), names.size());
    void* response;
    check(TRITONBACKEND_ResponseNew(&response, request));
    for (size_t index = 0; index < names.size(); ++index) {
        write_output(request, response, names[index], outputs[index]);
    }
    check(TRITONBACKEND_ResponseSend(response, kFinal, nullptr));
    check(TRITONBACKEND_RequestRelease(request, kFinal));
}

}  // namespace

extern "C" void* TRITONBACKEND_ModelInstanceInitialize(void* instance) {
    static auto* env = new Ort::Env(ORT_LOGGING_LEVEL_ERROR);
    env->DisableTelemetryEvents();
    void* model;
    int kind;
    const char* folder;
    check(TRITONBACKEND_ModelInstanceModel(instance, &model));
    check(TRITONBACKEND_ModelRepository(model, &kind, &folder));
    Ort::SessionOptions options;
    options.SetIntraOpNumThreads(1);
    const std::string path = std::string(folder) + "/1/model.onnx";
    return TRITONBACKEND_ModelInstanceSetState(instance, new Ort::Session(*env, path.c_str(), options));
}

extern "C" void* TRITONBACKEND_ModelInstanceExecute(void* instance, void** requests, uint32_t count) {
    void* session;
    check(TRITONBACKEND_ModelInstanceState(instance, &session));
    for (uint32_t index = 0; index < count; ++index) {
        answer(*static_cast<Ort::Session*>(session), requests[index]);
    }
    return nullptr;
}
