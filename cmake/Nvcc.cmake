# Sets NVCC, CUDA_INCLUDE and CUDA_ARCHS, or leaves them empty for a build without CUDA.
# CMake's own CUDA language is not needed: the kernels are plain fatbin files.

set(SEQPOST_CUDA "auto" CACHE STRING "auto, on, off, or pypi for the toolkit from PyPI")
set(SEQPOST_CUDA_ARCHS "all" CACHE STRING "Compute capabilities, such as '80 89', or all")
string(TOLOWER "${SEQPOST_CUDA}" mode)
if(NOT mode MATCHES "^(auto|on|off|pypi)$")
  message(FATAL_ERROR "SEQPOST_CUDA is '${SEQPOST_CUDA}'; it must be auto, on, off or pypi")
endif()

set(NVCC "")
set(CUDA_ARCHS "")
set(why "SEQPOST_CUDA is off")
if(NOT mode STREQUAL "off")
  set(why "nvcc was not found")
  execute_process(
    COMMAND "${Python_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/python/seqpost/_native/nvcc.py" ${mode}
    OUTPUT_VARIABLE NVCC OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()

if(NVCC)
  execute_process(COMMAND "${NVCC}" --version OUTPUT_VARIABLE banner)
  string(REGEX MATCH "release ([0-9.]+)" _ "${banner}")
  if(NOT CMAKE_MATCH_1 OR CMAKE_MATCH_1 VERSION_LESS 12)
    set(why "${NVCC} is older than CUDA 12")
    set(NVCC "")
  endif()
endif()

if(NVCC)
  # Asking nvcc where cuda.h is also shows that it works with this host compiler.
  file(WRITE "${PROJECT_BINARY_DIR}/probe.cu" "#include <cuda.h>\n")
  execute_process(COMMAND "${NVCC}" -std=c++20 -M "${PROJECT_BINARY_DIR}/probe.cu"
                  OUTPUT_VARIABLE headers ERROR_VARIABLE complaint)
  if(headers MATCHES "\n *([^\n]*)/cuda\\.h")
    string(REPLACE "\\ " " " CUDA_INCLUDE "${CMAKE_MATCH_1}")
  else()
    set(why "${NVCC} does not work here: ${complaint}")
    set(NVCC "")
  endif()
endif()

if(NVCC)
  if(SEQPOST_CUDA_ARCHS STREQUAL "all")
    # Code for x.0 runs on every x.y, so one entry covers a generation.
    execute_process(COMMAND "${NVCC}" --list-gpu-code OUTPUT_VARIABLE known)
    foreach(arch 70 75 80 90 100 120)
      if(known MATCHES "sm_${arch}\n")
        list(APPEND CUDA_ARCHS ${arch})
      endif()
    endforeach()
  else()
    string(REGEX MATCHALL "[0-9]+" CUDA_ARCHS "${SEQPOST_CUDA_ARCHS}")
    list(SORT CUDA_ARCHS COMPARE NATURAL)
  endif()
  message(STATUS "seqpost: building the CUDA back end with ${NVCC} for ${CUDA_ARCHS}")
elseif(mode MATCHES "^(on|pypi)$")
  message(FATAL_ERROR "seqpost: SEQPOST_CUDA is ${mode}, but ${why}")
else()
  message(NOTICE "seqpost: building for the CPU only, because ${why}")
endif()
