add_library(logdisk_disk STATIC
  connection.cc digest.cc disk.cc disk_reports.cc health.cc history.cc image.cc open_image.cc read_ahead.cc settings.cc
  lineage_keeper.cc snapshots.cc workers.cc)
target_link_libraries(logdisk_disk PUBLIC logdisk_cleaner logdisk_recovery)

logdisk_tests(damage_test.cc disk_test.cc snapshots_test.cc)
