target_sources(logdisk_engine PRIVATE committer.cc group_commit.cc inheritance.cc log_writer.cc record.cc staging.cc)

logdisk_tests(group_commit_test.cc log_writer_test.cc)
