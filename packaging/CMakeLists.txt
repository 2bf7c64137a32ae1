# What an installation has besides the programs, and the .deb files that `cpack` makes of it.

install(FILES logdisk@.service logdisk@.socket logdisk-mount@.service DESTINATION lib/systemd/system)
install(PROGRAMS logdisk-generator DESTINATION lib/systemd/system-generators)
install(PROGRAMS restart-servers DESTINATION ${CMAKE_INSTALL_DATADIR}/logdisk)
install(FILES logdisk.sysusers DESTINATION lib/sysusers.d RENAME logdisk.conf)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR} RENAME copyright)

# bash loads a completion on demand, from a file with the command's name.
set(completions ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(FILES completion.bash DESTINATION ${completions} RENAME logdisk)
foreach(command logdisk-attach logdisk-detach logdisk-mkfs logdisk-mount logdisk-umount)
  file(CREATE_LINK logdisk ${CMAKE_CURRENT_BINARY_DIR}/${command} SYMBOLIC)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${command} DESTINATION ${completions})
endforeach()

set(CPACK_GENERATOR DEB)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The logdisk maintainers <maintainers@logdisk.invalid>")
set(CPACK_PRE_BUILD_SCRIPTS ${CMAKE_CURRENT_SOURCE_DIR}/compress-manuals.cmake)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)

# One package per component, so that only those who use Ceph or S3 get the libraries for that.
set(CPACK_DEB_COMPONENT_INSTALL ON)

set(CPACK_DEBIAN_LOGDISK_PACKAGE_NAME logdisk)
set(CPACK_DEBIAN_LOGDISK_DESCRIPTION
    "An nbdkit plugin with checksums, snapshots and continuous history, the logdisk
command, and scripts that attach, format and mount its disks.")
set(CPACK_DEBIAN_LOGDISK_PACKAGE_DEPENDS "nbdkit (>= 1.32), libnbd-bin, kmod, e2fsprogs, psmisc")
set(CPACK_DEBIAN_LOGDISK_PACKAGE_RECOMMENDS "fuse3, fuse2fs")
set(CPACK_DEBIAN_LOGDISK_PACKAGE_SUGGESTS "xfsprogs, btrfs-progs, gnutls-bin, cryptsetup-bin, logdisk-rbd, logdisk-s3")
set(CPACK_DEBIAN_LOGDISK_PACKAGE_CONTROL_EXTRA
    ${CMAKE_CURRENT_SOURCE_DIR}/debian/postinst ${CMAKE_CURRENT_SOURCE_DIR}/debian/postrm)

set(CPACK_DEBIAN_RBD_PACKAGE_NAME logdisk-rbd)
set(CPACK_DEBIAN_RBD_DESCRIPTION "The module that lets logdisk keep an image in a Ceph RBD pool.")
set(CPACK_DEBIAN_RBD_PACKAGE_DEPENDS "logdisk (= ${PROJECT_VERSION})")

set(CPACK_DEBIAN_S3_PACKAGE_NAME logdisk-s3)
set(CPACK_DEBIAN_S3_DESCRIPTION "The module that lets logdisk keep a replica in S3.")
set(CPACK_DEBIAN_S3_PACKAGE_DEPENDS "logdisk (= ${PROJECT_VERSION})")
set(CPACK_DEBIAN_S3_PACKAGE_RECOMMENDS "ca-certificates")

include(CPack)
