// What a backup file holds, kept in an extended attribute of that file. Without a record, a backup compares the whole
// file, so nothing depends on the file system having extended attributes.
#pragma once

#include <optional>
#include <string>

namespace logdisk {

struct BackupRecord {
  std::string image;  // Disk::fingerprint().
  // The point that the file holds whole, by its lasting name and Connection::point_id(). Empty if that is not known.
  std::string point;
  std::string point_id;
};

// The record names no point if the file has changed since the record was written.
std::optional<BackupRecord> read_backup_record(int file);

// Call it once the file's data is durable. Returns zero, or the errno value of a failure that left an older record.
int write_backup_record(int file, const BackupRecord& record);

}  // namespace logdisk
