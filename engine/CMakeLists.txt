pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)
find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)

add_library(logdisk_engine STATIC
  batch_io.cc block.cc block_cache.cc block_map.cc catalog.cc engine.cc file_store.cc format.cc geometry.cc
  group_commit.cc host_file.cc log_writer.cc logging.cc page_tree.cc reader.cc record.cc scattered_read.cc
  segments.cc store.cc survey.cc tables.cc version_tree.cc writer.cc)
target_link_libraries(logdisk_engine
  PUBLIC fmt::fmt Threads::Threads
  PRIVATE spdlog::spdlog PkgConfig::URING PkgConfig::ISAL PkgConfig::BLKID)
add_subdirectory(rbd)
logdisk_tests(store_test.cc)

logdisk_tests(block_cache_test.cc engine_test.cc faults_test.cc geometry_test.cc group_commit_test.cc
  log_writer_test.cc version_tree_test.cc)
