find_package(CLI11 REQUIRED)

add_executable(logdisk
  attachment.cc backup.cc backup_file.cc backup_nbd.cc backup_order.cc backup_record.cc backup_snapshots.cc
  backup_source.cc backup_target.cc backup_transfer.cc check.cc clients.cc endpoint.cc main.cc manage.cc metrics.cc
  points.cc replica.cc serve.cc session.cc status.cc terminal.cc volumes.cc)
set_target_properties(logdisk PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_compile_definitions(logdisk PRIVATE LOGDISK_VERSION="${PROJECT_VERSION}" LOGDISK_PLUGIN_DIR="${LOGDISK_PLUGIN_DIR}")
target_link_libraries(logdisk PRIVATE logdisk_control CLI11::CLI11 PkgConfig::NBD)
install(TARGETS logdisk)
logdisk_manual(logdisk.1)
