target_sources(logdisk_engine PRIVATE group_commit.cc log_writer.cc record.cc staging.cc)

logdisk_tests(group_commit_test.cc log_writer_test.cc)
