target_sources(logdisk_engine PRIVATE
  block_cache.cc block_map.cc btree.cc catalog.cc death_index.cc entries.cc free_pairs.cc known_damage.cc
  page_checkpoint.cc page_tree.cc page_walk.cc room.cc segments.cc tables.cc tables_apply.cc tables_origins.cc
  tables_touch.cc tables_volumes.cc timelines.cc unneeded.cc views.cc volume_table.cc)

logdisk_tests(block_cache_test.cc btree_test.cc)
