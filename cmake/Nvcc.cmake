# Sets NVCC, CUDA_VERSION and CUDA_ARCHS, which are empty or 0 where no CUDA kernels are built now.
# They are then compiled at first use. CMake's CUDA language is not needed: kernels are plain files.

set(SEQPOST_CUDA "auto" CACHE STRING "auto, on, off, or pypi for the toolkit from PyPI")
set(SEQPOST_CUDA_ARCHS "" CACHE STRING "Compute capabilities, such as '80 89', or all, or native")
string(TOLOWER "${SEQPOST_CUDA}" CUDA_MODE)
if(NOT CUDA_MODE MATCHES "^(auto|on|off|pypi)$")
  message(FATAL_ERROR "SEQPOST_CUDA is '${SEQPOST_CUDA}'; it must be auto, on, off or pypi")
endif()

set(wanted "${SEQPOST_CUDA_ARCHS}")
if(NOT wanted AND CUDA_MODE STREQUAL "auto")
  set(wanted native)
elseif(NOT wanted OR wanted STREQUAL "all")
  # Code for x.0 runs on every x.y, but 86 and 89 have twice the FP32 rate and are the commonest.
  set(wanted "70 75 80 86 89 90 100 120")
endif()
if(wanted MATCHES "native")
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  OUTPUT_VARIABLE cards RESULT_VARIABLE failed ERROR_QUIET)
  if(NOT failed)
    string(REPLACE "." "" cards "${cards}")
    string(APPEND wanted " ${cards}")
  endif()
endif()
string(REGEX MATCHALL "[0-9]+" wanted "${wanted}")

set(NVCC "")
set(CUDA_ARCHS "")
set(CUDA_VERSION 0)
set(why "SEQPOST_CUDA is off, or this machine has no GPU")
if(wanted AND NOT CUDA_MODE STREQUAL "off")
  set(why "nvcc was not found")
  execute_process(
    COMMAND "${Python_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/python/seqpost/_native/nvcc.py" ${CUDA_MODE}
    OUTPUT_VARIABLE NVCC OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()

if(NVCC)
  execute_process(COMMAND "${NVCC}" --version OUTPUT_VARIABLE banner)
  execute_process(COMMAND "${NVCC}" --list-gpu-code OUTPUT_VARIABLE known ERROR_QUIET)
  foreach(arch IN LISTS wanted)
    if(known MATCHES "sm_${arch}\n")
      list(APPEND CUDA_ARCHS ${arch})
    endif()
  endforeach()
  # A whole compile, as nvcc can preprocess the headers of a C library that it cannot compile.
  file(WRITE "${PROJECT_BINARY_DIR}/probe.cu"
       "#include <cmath>\n__global__ void probe(double* x) { *x = exp(*x); }\n")
  execute_process(COMMAND "${NVCC}" -std=c++20 -fatbin -o "${PROJECT_BINARY_DIR}/works.fatbin"
                          "${PROJECT_BINARY_DIR}/probe.cu"
                  RESULT_VARIABLE failed OUTPUT_QUIET ERROR_VARIABLE complaint)
  string(REGEX MATCH "release ([0-9]+)\\.([0-9]+)" _ "${banner}")
  if(NOT CMAKE_MATCH_1 OR CMAKE_MATCH_1 LESS 12)
    set(why "${NVCC} is older than CUDA 12")
  elseif(failed)
    set(why "${NVCC} does not work here: ${complaint}")
  elseif(NOT CUDA_ARCHS)
    set(why "${NVCC} knows none of the architectures ${wanted}")
  else()
    math(EXPR CUDA_VERSION "1000 * ${CMAKE_MATCH_1} + 10 * ${CMAKE_MATCH_2}")
  endif()
endif()

if(CUDA_VERSION)
  list(REMOVE_DUPLICATES CUDA_ARCHS)
  list(SORT CUDA_ARCHS COMPARE NATURAL)
  message(STATUS "seqpost: building the CUDA kernels with ${NVCC} for ${CUDA_ARCHS}")
elseif(CUDA_MODE MATCHES "^(on|pypi)$")
  message(FATAL_ERROR "seqpost: SEQPOST_CUDA is ${CUDA_MODE}, but ${why}")
else()
  set(NVCC "")
  set(CUDA_ARCHS "")
  message(NOTICE "seqpost: building no CUDA kernels now, because ${why}")
endif()
