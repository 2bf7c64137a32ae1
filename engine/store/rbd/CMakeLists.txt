# The loader is always built, so that the module can be installed later.
target_sources(logdisk_engine PRIVATE loader.cc)
set_source_files_properties(loader.cc TARGET_DIRECTORY logdisk_engine PROPERTIES COMPILE_DEFINITIONS
  "LOGDISK_VERSION=\"${PROJECT_VERSION}\"")

find_path(RBD_INCLUDE_DIR rbd/librbd.h)
find_library(RBD_LIBRARY rbd)
find_library(RADOS_LIBRARY rados)
set(LOGDISK_RBD AUTO CACHE STRING "Build the module for rbd: images: ON, OFF, or AUTO for if librbd is found")
if(NOT LOGDISK_RBD)
  return()
elseif(NOT (RBD_INCLUDE_DIR AND RBD_LIBRARY AND RADOS_LIBRARY))
  if(NOT LOGDISK_RBD STREQUAL AUTO)
    message(FATAL_ERROR "librbd is missing; install librbd-dev, or pass -DLOGDISK_RBD=OFF")
  endif()
  message(STATUS "librbd is missing, so the module for rbd: images will not be built")
  return()
endif()

find_package(nlohmann_json REQUIRED)
add_library(logdisk-rbd MODULE
  ceph_args.cc ceph_error.cc cluster.cc image.cc image_io.cc image_lock.cc module.cc owner.cc pool.cc rbd_store.cc
  write_gate.cc)
set_target_properties(logdisk-rbd PROPERTIES
  PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR} CXX_VISIBILITY_PRESET hidden)
target_compile_definitions(logdisk-rbd PRIVATE LOGDISK_VERSION="${PROJECT_VERSION}")
target_include_directories(logdisk-rbd SYSTEM PRIVATE ${RBD_INCLUDE_DIR})
target_link_libraries(logdisk-rbd PRIVATE fmt::fmt nlohmann_json::nlohmann_json ${RBD_LIBRARY} ${RADOS_LIBRARY})
# The module cannot see the symbols of the program that loads it.
target_link_options(logdisk-rbd PRIVATE -Wl,--no-undefined)
install(TARGETS logdisk-rbd DESTINATION ${CMAKE_INSTALL_LIBDIR}/logdisk COMPONENT rbd)
