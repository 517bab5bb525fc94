// Runs one plugin with no TensorRT: on a GPU if nvcc compiles this, and on the CPU with the headers of cpu_cuda/.
//
// Stdin has a line `name attributeCount (key floatCount value...)... tensorCount (bytes N C H W)...`, and then the
// inputs' data. An attribute with no floats has one integer. The last tensor is the output, which goes to stdout.
#include <cuda_runtime_api.h>

#include <iostream>

#include "host.h"

namespace {

void require(cudaError_t status) {
    if (status != cudaSuccess) {
        std::fprintf(stderr, "CUDA: %s\n", cudaGetErrorString(status));
        std::exit(1);
    }
}

std::vector<char> notNumbers(size_t bytes) { return std::vector<char>(bytes, '\xff'); }

void* onDevice(std::vector<char> const& content) {
    void* memory = nullptr;
    if (!content.empty()) {
        require(cudaMalloc(&memory, content.size()));
        require(cudaMemcpy(memory, content.data(), content.size(), cudaMemcpyDefault));
    }
    return memory;
}

Attribute readAttribute() {
    Attribute attribute{};
    size_t floats = 0;
    std::cin >> attribute.name >> floats;
    if (floats == 0) {
        std::cin >> attribute.integer;
    }
    attribute.floats.resize(floats);
    for (float& value : attribute.floats) {
        std::cin >> value;
    }
    return attribute;
}

}  // namespace

int main() {
    std::string name;
    size_t count = 0;
    std::cin >> name >> count;
    Attributes attributes;
    while (attributes.size() < count) {
        attributes.push_back(readAttribute());
    }
    std::cin >> count;
    std::vector<PluginTensorDesc> tensors;
    std::vector<std::vector<char>> contents;
    while (tensors.size() < count) {
        int64_t bytes = 0, n = 0, c = 0, h = 0, w = 0;
        std::cin >> bytes >> n >> c >> h >> w;
        tensors.push_back(tensor(Dims4(n, c, h, w), bytes == 2 ? DataType::kHALF : DataType::kFLOAT));
        contents.push_back(notNumbers(bytes * n * c * h * w));
    }
    std::cin.ignore();
    for (size_t index = 0; index + 1 < count; ++index) {
        CHECK(std::cin.read(contents[index].data(), contents[index].size()));
    }
    std::vector<void*> data;
    for (auto const& content : contents) {
        data.push_back(onDevice(content));
    }

    Plugin const plugin = create(name, attributes);
    CHECK(plugin && setShapes(plugin, tensors) == 0);
    void* const workspace = onDevice(notNumbers(workspaceBytes(plugin, dynamic(tensors))));
    CHECK(enqueue(plugin, tensors, data, workspace) == 0);
    std::vector<char>& output = contents.back();
    require(cudaMemcpy(output.data(), data.back(), output.size(), cudaMemcpyDefault));  // it waits for the kernels
    std::cout.write(output.data(), output.size());
    data.push_back(workspace);
    for (void* const memory : data) {
        require(cudaFree(memory));
    }
}
