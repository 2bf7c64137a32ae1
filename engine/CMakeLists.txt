find_package(fmt REQUIRED)

# One library; each folder adds its own sources and dependencies. ci/linters/layers.py holds the folders to their layers.
add_library(logdisk_engine STATIC)
target_link_libraries(logdisk_engine PUBLIC fmt::fmt Threads::Threads)
add_subdirectory(base)
add_subdirectory(format)
add_subdirectory(store)
add_subdirectory(tables)
add_subdirectory(log)

target_sources(logdisk_engine PRIVATE
  block_reader.cc core.cc cuts.cc early_reads.cc engine.cc flatten.cc gathering.cc healing.cc lookup.cc points.cc
  reader.cc rollback.cc survey.cc volumes.cc write_behind.cc writer.cc)
logdisk_tests(engine_test.cc faults_test.cc identity_test.cc reading_test.cc)
