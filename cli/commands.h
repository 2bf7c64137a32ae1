// The subcommands. Each prints its own result and throws Error on failure.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cli/session.h"

namespace logdisk {

using Text = std::optional<std::string>;

struct Sizes {
  Text disk;
  Text store;
  Text segment;
  Text quota;
  bool exact = false;
};

struct BackupOptions {
  Text snapshot;
  Text since;
  bool verify = false;
};

struct RestoreOptions {
  Text key;
  Text at;
  Text store_size;
  bool lazy = false;
  bool force = false;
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

void create_command(const std::string& image, const Sizes& sizes, const Text& base, bool force);
// Replaces this process with nbdkit, so the server keeps its process id.
[[noreturn]] void serve_command(const std::string& image, const ServeOptions& options);
void status_command(const std::string& image, StatusForm form);
void uri_command(const DiskName& disk);
void clients_command(const std::string& image, bool json, const Text& evict);
CheckExit check_command(const std::string& image, bool repair, bool accept_loss);
void compact_command(const std::string& image);
void flatten_command(const std::string& image);
void upgrade_command(const std::string& image);
void resize_command(const std::string& image, const Sizes& sizes);
void snapshot_create_command(const DiskName& disk, const std::string& name, const Text& at);
void snapshot_all_command(const std::string& image, const std::string& name);
void snapshot_delete_command(const DiskName& disk, const std::vector<std::string>& names);
void snapshot_rollback_command(const DiskName& disk, const std::string& name, bool force);
void snapshot_list_command(const DiskName& disk, bool json, bool history);
void backup_command(const DiskName& disk, const std::string& target, const BackupOptions& options);

void volume_create_command(const std::string& image, const std::string& name, const Sizes& sizes, const Text& source);
void volume_resize_command(const DiskName& disk, const Sizes& sizes);
void volume_delete_command(const std::string& image, const std::vector<std::string>& names, bool force);
void volume_list_command(const std::string& image, bool json);

// `name` is an image or a replica.
void replica_list_command(const std::string& name, const Text& key, bool json, bool history);
void replica_verify_command(const std::string& name, const Text& key);
void replica_sync_command(const std::string& image);
void restore_command(const std::string& replica, const std::string& image, const RestoreOptions& options);

}  // namespace logdisk
