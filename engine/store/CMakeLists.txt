pkg_check_modules(URING REQUIRED IMPORTED_TARGET GLOBAL liburing)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET GLOBAL blkid)
pkg_check_modules(NBD REQUIRED IMPORTED_TARGET GLOBAL libnbd)

target_sources(logdisk_engine PRIVATE
  base_file.cc base_nbd.cc batch_io.cc file_condition.cc file_store.cc host_annex.cc host_base.cc
  host_file.cc host_lock.cc host_record.cc layers.cc location.cc log_file.cc modules.cc ring_queue.cc scattered_read.cc
  staging_files.cc store.cc store_watch.cc users.cc witness.cc)
target_link_libraries(logdisk_engine PRIVATE PkgConfig::URING PkgConfig::BLKID PkgConfig::NBD ${CMAKE_DL_LIBS})
set_source_files_properties(modules.cc TARGET_DIRECTORY logdisk_engine PROPERTIES COMPILE_DEFINITIONS
  "LOGDISK_PREFIX=\"${CMAKE_INSTALL_PREFIX}\";LOGDISK_LIBDIR=\"${CMAKE_INSTALL_LIBDIR}\"")
add_subdirectory(rbd)

logdisk_tests(store_test.cc)
