pkg_check_modules(FUSE REQUIRED IMPORTED_TARGET fuse3)
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
find_package(fmt REQUIRED)

add_executable(logdisk-link
  connection.cc device_watch.cc direct.cc fuse_front.cc main.cc nbd_device.cc nbd_front.cc patience.cc record.cc
  relay.cc upstream.cc)
# The server's grammar of times. Linking the engine for it would bring the store's libraries into the I/O path.
foreach(source time_zone timestamps units written_time)
  target_sources(logdisk-link PRIVATE ${PROJECT_SOURCE_DIR}/engine/base/${source}.cc)
endforeach()
set_target_properties(logdisk-link PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_compile_definitions(logdisk-link PRIVATE FUSE_USE_VERSION=35 _FILE_OFFSET_BITS=64)
target_link_libraries(logdisk-link PRIVATE fmt::fmt Threads::Threads PkgConfig::FUSE PkgConfig::NBD PkgConfig::NETLINK)
install(TARGETS logdisk-link DESTINATION ${CMAKE_INSTALL_LIBEXECDIR}/logdisk)
