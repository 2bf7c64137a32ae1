add_library(logdisk_disk STATIC
  base_finder.cc claims.cc clients.cc connection.cc connection_backup.cc connection_reads.cc digest.cc disk.cc
  disk_check.cc disk_replica.cc disk_reports.cc export_name.cc gatherer.cc health.cc history.cc image.cc
  lineage_keeper.cc open_image.cc pins.cc read_ahead.cc replica_backlog.cc replica_claim.cc replica_healer.cc
  replica_pass.cc replica_round.cc replica_settings.cc replica_shipment.cc replica_worker.cc replicas.cc replicator.cc
  restore_plan.cc restorer.cc settings.cc snapshots.cc tenures.cc volume_names.cc volume_rules.cc waiting_reads.cc
  workers.cc)
set_target_properties(logdisk_disk PROPERTIES UNITY_BUILD_BATCH_SIZE 40)
target_link_libraries(logdisk_disk PUBLIC logdisk_cleaner logdisk_recovery logdisk_replica)

logdisk_tests(clients_test.cc damage_test.cc disk_test.cc lineage_test.cc replica_test.cc scan_test.cc
  snapshots_test.cc volumes_test.cc)
