# The commands find their library, profiles and logdisk-link beside their real path, so they are installed as they lie
# in the checkout and linked into the PATH.
set(home ${CMAKE_INSTALL_DATADIR}/logdisk/client)
file(RELATIVE_PATH home_from_bin ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_DATADIR}/logdisk/client)

install(DIRECTORY lib profiles DESTINATION ${home})
file(MAKE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/links)
file(RELATIVE_PATH link_from_home ${CMAKE_INSTALL_FULL_DATADIR}/logdisk/client ${CMAKE_INSTALL_FULL_LIBEXECDIR}/logdisk)
file(CREATE_LINK ${link_from_home}/logdisk-link ${CMAKE_CURRENT_BINARY_DIR}/links/logdisk-link SYMBOLIC)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/links/logdisk-link DESTINATION ${home})
foreach(command logdisk-attach logdisk-detach logdisk-mkfs logdisk-mount logdisk-umount)
  install(PROGRAMS ${command} DESTINATION ${home})
  file(CREATE_LINK ${home_from_bin}/${command} ${CMAKE_CURRENT_BINARY_DIR}/links/${command} SYMBOLIC)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/links/${command} DESTINATION ${CMAKE_INSTALL_BINDIR})
  logdisk_manual(${command}.1)
endforeach()
