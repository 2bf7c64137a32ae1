// The subcommands. Each prints its own result and throws Error on failure.
#pragma once

#include <optional>
#include <string>
#include <vector>

namespace logdisk {

using Text = std::optional<std::string>;

struct Sizes {
  Text disk;
  Text store;
  Text segment;
  bool exact = false;
};

struct BackupOptions {
  Text snapshot;
  Text since;
  bool verify = false;
};

struct ServeOptions {
  Text socket;
  Text listen;
  Text tls_psk;
  Text tls_certificates;
  std::vector<std::string> allow;
  std::vector<std::string> filters;
  std::vector<std::string> parameters;
  bool insecure = false;
  bool read_only = false;
  bool takeover = false;
  bool accept_loss = false;
  bool verbose = false;
};

enum class StatusForm { kText, kJson, kPrometheus, kMap };

// The exit codes of `logdisk check`, which are those of fsck.
enum CheckExit { kClean = 0, kCorrected = 1, kUncorrected = 4, kCheckFailed = 8, kCheckMisused = 16 };

void create_command(const std::string& image, const Sizes& sizes, bool force);
// Replaces this process with nbdkit, so the server keeps its process id.
[[noreturn]] void serve_command(const std::string& image, const ServeOptions& options);
void status_command(const std::string& image, StatusForm form);
void uri_command(const std::string& image);
void clients_command(const std::string& image, bool json, const Text& evict);
CheckExit check_command(const std::string& image, bool repair, bool accept_loss);
void compact_command(const std::string& image);
void upgrade_command(const std::string& image);
void resize_command(const std::string& image, const Sizes& sizes);
void snapshot_create_command(const std::string& image, const std::string& name, const Text& at);
void snapshot_delete_command(const std::string& image, const std::vector<std::string>& names);
void snapshot_rollback_command(const std::string& image, const std::string& name, bool force);
void snapshot_list_command(const std::string& image, bool json, bool history);
void backup_command(const std::string& image, const std::string& target, const BackupOptions& options);

}  // namespace logdisk
