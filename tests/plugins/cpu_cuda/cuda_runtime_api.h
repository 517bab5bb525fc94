// Just enough of CUDA for a C++ compiler to run the plugins' unchanged source.
#pragma once

#include <cstdlib>
#include <cstring>

struct CUstream_st;
struct CUevent_st;
using cudaStream_t = CUstream_st*;
using cudaEvent_t = CUevent_st*;

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
enum cudaMemcpyKind { cudaMemcpyDefault };

inline char const* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }

// Of the exact size, so that the sanitiser sees any step outside.
inline cudaError_t cudaMalloc(void** memory, size_t bytes) {
    *memory = std::malloc(bytes);
    return cudaSuccess;
}

inline cudaError_t cudaFree(void* memory) {
    std::free(memory);
    return cudaSuccess;
}

inline cudaError_t cudaMemcpy(void* target, void const* source, size_t bytes, cudaMemcpyKind) {
    std::memcpy(target, source, bytes);
    return cudaSuccess;
}
