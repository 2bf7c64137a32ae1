add_library(logdisk_testing STATIC
  ending.cc model.cc patches.cc replica_model.cc rig.cc sample.cc seams.cc sim_annex.cc sim_service.cc sim_store.cc
  simulator.cc space.cc workload.cc workload_commits.cc workload_points.cc workload_reads.cc workload_replica.cc
  workload_volumes.cc)
target_link_libraries(logdisk_testing PUBLIC logdisk_control)
foreach(symbol XXH3_64bits_withSeed XXH3_64bits_withSeed_dispatch crc32_iscsi _Znwm mmap64)
  target_link_options(logdisk_testing INTERFACE -Wl,--wrap=${symbol})
endforeach()

add_executable(logdisk-soak soak.cc)
set_target_properties(logdisk-soak PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_link_libraries(logdisk-soak PRIVATE logdisk_testing)

logdisk_tests(sim_store_test.cc simulator_test.cc)

if(LOGDISK_FUZZ)
  foreach(name commits control image replica)
    add_executable(fuzz-${name} fuzz_${name}.cc)
    set_target_properties(fuzz-${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
    target_link_libraries(fuzz-${name} PRIVATE logdisk_testing)
    target_link_options(fuzz-${name} PRIVATE -fsanitize=fuzzer)
  endforeach()
else()
  # So that every build compiles them, and the linter sees them.
  add_library(logdisk_fuzzers OBJECT fuzz_commits.cc fuzz_control.cc fuzz_image.cc fuzz_replica.cc)
  set_target_properties(logdisk_fuzzers PROPERTIES UNITY_BUILD OFF)
  target_link_libraries(logdisk_fuzzers PRIVATE logdisk_testing)
endif()
