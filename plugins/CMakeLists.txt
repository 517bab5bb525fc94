# `vsr-deploy build-engine` compiles these sources itself. This file is for loading them into a program of your own.
cmake_minimum_required(VERSION 3.20)
if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 86-real 89-real 90-real 100-real 120) # needs CUDA 12.8
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "")
endif()
project(vsr_deploy_plugins LANGUAGES CXX CUDA)

option(VSR_WARNINGS_AS_ERRORS "Fail on any compiler warning" OFF)
find_path(
  TENSORRT_INCLUDE_DIR NvInferRuntime.h
  HINTS ENV TENSORRT_INCLUDE_DIR ENV TENSORRT_ROOT
  PATH_SUFFIXES include
  DOC "The folder of TensorRT's C++ headers" REQUIRED)

# The library calls TensorRT only through the interfaces that it is handed, so it links to none of its files.
add_library(vsr_deploy_plugins SHARED src/flow.cu src/kernels.cu src/plugins.cpp)
target_include_directories(vsr_deploy_plugins SYSTEM PRIVATE ${TENSORRT_INCLUDE_DIR}
                                                             ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
set_target_properties(
  vsr_deploy_plugins
  PROPERTIES CXX_STANDARD 17
             CUDA_STANDARD 17
             CUDA_RUNTIME_LIBRARY Static
             CXX_VISIBILITY_PRESET hidden
             CUDA_VISIBILITY_PRESET hidden)
if(NOT MSVC)
  target_compile_options(
    vsr_deploy_plugins PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wconversion;-Wshadow>"
                               "$<$<COMPILE_LANGUAGE:CUDA>:-Xcompiler=-Wall,-Wextra;-Xptxas=--warn-on-spills>")
  if(VSR_WARNINGS_AS_ERRORS)
    target_compile_options(vsr_deploy_plugins PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:-Werror>"
                                                      "$<$<COMPILE_LANGUAGE:CUDA>:--Werror=all-warnings>")
  endif()
endif()
install(TARGETS vsr_deploy_plugins)
