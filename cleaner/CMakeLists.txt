add_library(logdisk_cleaner STATIC
  cleaner.cc defragmenter.cc host_space.cc placement.cc policy.cc pruner.cc rehash.cc reindex.cc releaser.cc
  relocator.cc)
target_link_libraries(logdisk_cleaner PUBLIC logdisk_engine)

logdisk_tests(cleaner_test.cc pruner_test.cc releaser_test.cc)
