cmake_minimum_required(VERSION 3.16)
project(upscale LANGUAGES CXX)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Give ONNX Runtime's folder as -DCMAKE_PREFIX_PATH. Its packages put the headers in different places.
find_path(ONNXRUNTIME_INCLUDE_DIR onnxruntime_cxx_api.h PATH_SUFFIXES onnxruntime onnxruntime/core/session)
find_library(ONNXRUNTIME_LIBRARY onnxruntime)
if(NOT ONNXRUNTIME_INCLUDE_DIR OR NOT ONNXRUNTIME_LIBRARY)
  message(FATAL_ERROR "ONNX Runtime was not found: add -DCMAKE_PREFIX_PATH=<the folder with its include/ and lib/>")
endif()

add_executable(upscale upscale.cpp)
target_compile_features(upscale PRIVATE cxx_std_17)
target_include_directories(upscale SYSTEM PRIVATE ${ONNXRUNTIME_INCLUDE_DIR})
target_link_libraries(upscale PRIVATE ${ONNXRUNTIME_LIBRARY})

# conda-forge's build needs the C++ library that lies beside it, which may be newer than the system's.
get_filename_component(ONNXRUNTIME_LIBRARY_DIR ${ONNXRUNTIME_LIBRARY} DIRECTORY)
target_link_directories(upscale PRIVATE ${ONNXRUNTIME_LIBRARY_DIR})
