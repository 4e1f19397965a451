# Builds one source into a library for each vector level, or into a fatbin.

set(flag_file "${PROJECT_SOURCE_DIR}/python/seqpost/_native/flags.json")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${flag_file}")
file(READ "${flag_file}" flag_table)
foreach(key cpu gcc avx512 avx2 baseline cuda)
  string(JSON text GET "${flag_table}" ${key})
  separate_arguments(flags_${key} UNIX_COMMAND "${text}")
endforeach()
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  list(APPEND flags_cpu ${flags_gcc})
endif()

set(SEQPOST_SIMD_LEVELS "native" CACHE STRING "native, or all for a wheel that travels")
if(NOT SEQPOST_SIMD_LEVELS MATCHES "^(native|all)$")
  message(FATAL_ERROR "SEQPOST_SIMD_LEVELS is '${SEQPOST_SIMD_LEVELS}'; it must be native or all")
endif()
set(levels baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND levels avx2 avx512)
  # Any other level is compiled at first use.
  if(SEQPOST_SIMD_LEVELS STREQUAL "native" AND NOT CMAKE_CROSSCOMPILING)
    file(WRITE "${PROJECT_BINARY_DIR}/level.cpp" [[
      #define HAS __builtin_cpu_supports
      int main() {
        if (!HAS("avx2") || !HAS("fma")) return 0;
        return HAS("avx512f") && HAS("avx512dq") && HAS("avx512vl") ? 2 : 1;
      }]])
    try_run(best compiled "${PROJECT_BINARY_DIR}/level" "${PROJECT_BINARY_DIR}/level.cpp")
    list(GET levels ${best} levels)
  endif()
endif()
message(STATUS "seqpost: building the CPU kernels for ${levels}")

function(add_cpu_kernels name source)
  set_source_files_properties("${source}" PROPERTIES LANGUAGE CXX)
  foreach(level IN LISTS levels)
    set(target ${name}_${level})
    add_library(${target} MODULE "${source}")
    target_include_directories(${target} PRIVATE "${PROJECT_SOURCE_DIR}/csrc/include")
    target_compile_options(${target} PRIVATE ${flags_cpu} ${flags_${level}})
    set_target_properties(${target} PROPERTIES PREFIX "" OUTPUT_NAME ${name}.${level} SUFFIX .so)
    install(TARGETS ${target} DESTINATION seqpost/_kernels)
  endforeach()
endfunction()

# All the machine code comes from one PTX, which is also shipped for later cards. So the PTX that
# the tests execute is the source of what every card runs.
function(add_cuda_kernels name source)
  if(NOT NVCC)
    return()
  endif()
  list(GET CUDA_ARCHS 0 oldest)
  list(JOIN CUDA_ARCHS ",sm_" codes)
  set(output "${PROJECT_BINARY_DIR}/${name}.fatbin")
  add_custom_command(
    OUTPUT "${output}"
    COMMAND "${NVCC}" ${flags_cuda} -Wno-deprecated-gpu-targets
            $<$<BOOL:${SEQPOST_WERROR}>:--Werror=all-warnings>
            "-gencode=arch=compute_${oldest},code=[sm_${codes},compute_${oldest}]"
            "-I${PROJECT_SOURCE_DIR}/csrc/include" -MD -MF "${output}.d" -o "${output}" "${source}"
    DEPENDS "${source}"
    DEPFILE "${output}.d"
    COMMAND_EXPAND_LISTS VERBATIM)
  add_custom_target(${name}_cuda ALL DEPENDS "${output}")
  install(FILES "${output}" DESTINATION seqpost/_kernels)
endfunction()
