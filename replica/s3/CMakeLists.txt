# The loader is always built, so that the module can be installed later.
target_sources(logdisk_replica PRIVATE loader.cc)
target_compile_definitions(logdisk_replica PRIVATE LOGDISK_VERSION="${PROJECT_VERSION}")

set(LOGDISK_S3 AUTO CACHE STRING "Build the module for replicas in S3: ON, OFF, or AUTO for if its libraries are found")
if(NOT LOGDISK_S3)
  return()
endif()
pkg_check_modules(S3_LIBRARIES IMPORTED_TARGET libcurl>=7.87 libcrypto>=3 pugixml)
if(NOT S3_LIBRARIES_FOUND)
  if(NOT LOGDISK_S3 STREQUAL AUTO)
    message(FATAL_ERROR "Install libcurl4-openssl-dev, libssl-dev and libpugixml-dev, or pass -DLOGDISK_S3=OFF")
  endif()
  message(STATUS "libcurl, OpenSSL or pugixml is missing, so the module for replicas in S3 will not be built")
  return()
endif()

find_package(fmt REQUIRED)
add_library(logdisk-s3 MODULE http.cc profile.cc s3_bucket.cc signature.cc)
set_target_properties(logdisk-s3 PROPERTIES
  PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR} CXX_VISIBILITY_PRESET hidden)
target_compile_definitions(logdisk-s3 PRIVATE LOGDISK_VERSION="${PROJECT_VERSION}")
target_link_libraries(logdisk-s3 PRIVATE fmt::fmt PkgConfig::S3_LIBRARIES)
# The module cannot see the symbols of the program that loads it.
target_link_options(logdisk-s3 PRIVATE -Wl,--no-undefined)
install(TARGETS logdisk-s3 DESTINATION ${CMAKE_INSTALL_LIBDIR}/logdisk COMPONENT s3)
