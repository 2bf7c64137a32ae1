pkg_check_modules(NBDKIT REQUIRED IMPORTED_TARGET nbdkit)
pkg_get_variable(nbdkit_plugin_dir nbdkit plugindir)
set(LOGDISK_PLUGIN_DIR ${nbdkit_plugin_dir} CACHE STRING "Where to install the plugin; nbdkit looks in the default")

add_library(nbdkit-logdisk-plugin MODULE
  admission.cc allow_list.cc client_sockets.cc listeners.cc nbdkit_options.cc peer.cc plugin.cc server.cc server_log.cc
  socket_finder.cc sockets.cc stop_signals.cc stopper.cc thread_memory.cc thread_model.cc waiting_requests.cc)
set_target_properties(nbdkit-logdisk-plugin PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_compile_definitions(nbdkit-logdisk-plugin PRIVATE NBDKIT_API_VERSION=2 LOGDISK_VERSION="${PROJECT_VERSION}")
target_link_libraries(nbdkit-logdisk-plugin PRIVATE logdisk_control PkgConfig::NBDKIT)
# Calls within the plugin then need no indirection.
target_link_options(nbdkit-logdisk-plugin PRIVATE -Wl,--exclude-libs,ALL)
# The log's stream and the destructors of ending threads still run after nbdkit has unloaded the plugin.
target_link_options(nbdkit-logdisk-plugin PRIVATE -Wl,-z,nodelete)
install(TARGETS nbdkit-logdisk-plugin DESTINATION ${LOGDISK_PLUGIN_DIR})
logdisk_manual(nbdkit-logdisk-plugin.1)
