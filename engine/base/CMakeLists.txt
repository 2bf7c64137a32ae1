find_package(spdlog REQUIRED GLOBAL)

target_sources(logdisk_engine PRIVATE
  block.cc flood_limit.cc logging.cc time_zone.cc timestamps.cc units.cc written_time.cc)
target_link_libraries(logdisk_engine PRIVATE spdlog::spdlog)

logdisk_tests(flood_limit_test.cc timestamps_test.cc units_test.cc)
