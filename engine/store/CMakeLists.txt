pkg_check_modules(URING REQUIRED IMPORTED_TARGET GLOBAL liburing)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET GLOBAL blkid)
pkg_check_modules(NBD REQUIRED IMPORTED_TARGET GLOBAL libnbd)

target_sources(logdisk_engine PRIVATE
  base_file.cc base_nbd.cc base_record.cc batch_io.cc file_condition.cc file_store.cc host_annex.cc host_base.cc
  host_file.cc host_lock.cc layers.cc location.cc log_file.cc ring_queue.cc scattered_read.cc staging_files.cc store.cc
  store_watch.cc users.cc witness.cc)
target_link_libraries(logdisk_engine PRIVATE PkgConfig::URING PkgConfig::BLKID PkgConfig::NBD)
add_subdirectory(rbd)

logdisk_tests(store_test.cc)
