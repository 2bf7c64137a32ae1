add_library(logdisk_testing STATIC model.cc rig.cc sim_store.cc simulator.cc workload.cc)
target_link_libraries(logdisk_testing PUBLIC logdisk_disk)

add_executable(logdisk-soak soak.cc)
set_target_properties(logdisk-soak PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_link_libraries(logdisk-soak PRIVATE logdisk_testing)

logdisk_tests(simulator_test.cc)
