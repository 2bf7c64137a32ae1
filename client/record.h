// What this program tells the client commands, through files in the attachment's record, and people, through syslog.
// client-scripts/lib/record.sh lists the files.
#pragma once

#include <string>
#include <string_view>
#include <utility>

namespace logdisk::client {

class Record {
 public:
  // The files are `prefix`.FACT. `label` names the disk in the log.
  Record(std::string prefix, std::string label) : prefix_(std::move(prefix)), label_(std::move(label)) {}

  [[nodiscard]] std::string path(std::string_view fact) const;
  // A reader sees all of `value` or no file.
  void remember(std::string_view fact, std::string_view value) const;
  void log(int priority, std::string_view message) const;
  // Says why I/O is about to fail. Never throws, since the I/O must fail even if nobody can be told.
  void report_failure(std::string_view cause) const noexcept;

 private:
  std::string prefix_;
  std::string label_;
};

// Replaces control characters, so that a server's text cannot forge a line or steer a terminal.
std::string printable(std::string_view text);

}  // namespace logdisk::client
