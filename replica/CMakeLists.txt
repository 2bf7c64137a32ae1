pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET GLOBAL libzstd)
pkg_check_modules(SODIUM REQUIRED IMPORTED_TARGET GLOBAL libsodium)

add_library(logdisk_replica STATIC
  archive.cc choice.cc collector.cc edition_reader.cc fetch.cc folder_bucket.cc head.cc holds.cc index.cc link.cc
  pack_writer.cc publisher.cc restored_base.cc retention.cc run_writer.cc sealer.cc sieve.cc source.cc verify.cc)
target_link_libraries(logdisk_replica PUBLIC logdisk_engine PRIVATE PkgConfig::ZSTD PkgConfig::SODIUM PkgConfig::XXHASH)
logdisk_tests(folder_bucket_test.cc)
add_subdirectory(s3)
