find_package(nlohmann_json REQUIRED)

add_library(logdisk_control STATIC
  backup_service.cc channel.cc control_server.cc finding.cc replica_replies.cc replies.cc service.cc uri.cc)
target_link_libraries(logdisk_control PUBLIC logdisk_disk nlohmann_json::nlohmann_json)
