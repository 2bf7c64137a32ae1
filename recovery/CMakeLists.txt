add_library(logdisk_recovery STATIC
  check.cc checkpointer.cc committed_tail.cc create.cc header.cc log_device_keeper.cc log_reader.cc rebuild.cc recount.cc
  repair.cc repair_space.cc roll_forward.cc staged_tail.cc summary_scan.cc tree_salvage.cc volume_salvage.cc)
target_link_libraries(logdisk_recovery PUBLIC logdisk_engine)

logdisk_tests(log_device_test.cc migration_test.cc recovery_test.cc repair_test.cc volume_repair_test.cc)
