cmake_minimum_required(VERSION 3.24)
project(neuro_factory LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
# Stated so that pybind11 adds no link-time optimisation, which only slows the build here.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Cable kernels are compiled on the user's machine. The headers that they need travel inside the
# extension, so that the two can never be of different versions.
set(KERNEL_HEADERS simd/lanes.hpp simd/math.hpp cable/abi.hpp cable/lines.hpp cable/curves.hpp
                   cable/tree.hpp cable/draws.hpp cable/moments.hpp cable/events.hpp cable/patch.hpp
                   cable/trials.hpp cable/kernel.hpp cable/group_abi.hpp cable/group.hpp)
set(embedded "")
foreach(header IN LISTS KERNEL_HEADERS)
  file(READ cpp/${header} text)
  string(APPEND embedded "{\"${header}\", R\"header(${text})header\"},\n")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS cpp/${header})
endforeach()
file(WRITE ${CMAKE_BINARY_DIR}/kernel_headers.inc "${embedded}")

file(GLOB sources CONFIGURE_DEPENDS cpp/*/*.cpp)
pybind11_add_module(_core ${sources})
# Without fused products, a network's spikes are the same on every CPU.
file(GLOB spiking cpp/spiking/*.cpp)
set_source_files_properties(${spiking} PROPERTIES COMPILE_OPTIONS -ffp-contract=off)
target_include_directories(_core PRIVATE cpp ${CMAKE_BINARY_DIR})
target_compile_options(_core PRIVATE -Wall -Wextra -Wno-psabi -fopenmp-simd -fno-math-errno -fno-trapping-math)
target_link_libraries(_core PRIVATE ${CMAKE_DL_LIBS} Threads::Threads)
