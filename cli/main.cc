// The logdisk command: parses the options and calls the subcommands.
#include <fmt/core.h>

#include <CLI/CLI.hpp>
#include <cerrno>
#include <exception>
#include <string>
#include <vector>

#include "cli/commands.h"
#include "cli/session.h"
#include "cli/terminal.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"

namespace logdisk {
namespace {

constexpr int kMisused = 2;
constexpr const char* kExactHelp = "Do not round --size up to 4K, as when importing a disk";
constexpr const char* kQuotaHelp = "The most that the volume may add to the store; 0 for no limit";
constexpr const char* kAcceptLossHelp = "Go on without the last writes if the log device is lost";

struct Arguments {
  std::string image;
  std::string name;
  std::vector<std::string> names;
  std::string target;
  Text volume;
  Text source;
  Text time;
  Text evict;
  Sizes sizes;
  ServeOptions serve;
  BackupOptions backup;
  RestoreOptions restore;
  Text key;
  bool force = false;
  bool all = false;
  bool json = false;
  bool prometheus = false;
  bool map = false;
  bool repair = false;
  bool accept_loss = false;
  bool history = false;
  int exit_code = EXIT_SUCCESS;

  // `--volume "$UNSET"` must not roll back the main disk.
  [[nodiscard]] DiskName disk() const {
    if (volume && volume->empty())
      throw Error(EINVAL, "the name after --volume is empty; give one, or for the main disk leave the option out");
    return {image, as_name(volume.value_or(""))};
  }
};

CLI::App* add_command(CLI::App& parent, const char* name, const char* summary, Arguments& arguments) {
  CLI::App* command = parent.add_subcommand(name, summary);
  command->add_option("IMAGE", arguments.image, "A file, a block device or rbd:POOL/IMAGE")->required()->type_name("");
  return command;
}

// CLI11 would take an empty value for an absent one, and `--tls-psk "$UNSET"` must not turn TLS off.
CLI::Option* add_text(CLI::App* command, const char* name, const char* type, Text& value, const char* help) {
  return command
      ->add_option_function<std::string>(
          name, [&value](const std::string& text) { value = text; }, help)
      ->type_name(type);
}

CLI::Option* add_volume_option(CLI::App* command, Arguments& arguments) {
  return add_text(command, "--volume", "NAME", arguments.volume, "That volume, in place of the main disk");
}

void add_sizing_commands(CLI::App& app, Arguments& a) {
  CLI::App* create = add_command(app, "create", "Make an image, empty or showing a base", a);
  add_text(create, "--size", "SIZE", a.sizes.disk, "What clients see, like 10G; units are powers of 1024");
  add_text(create, "--base", "SOURCE", a.source, "Show this raw file, device or NBD URI, which is never written");
  add_text(create, "--store-size", "SIZE", a.sizes.store, "The most it may occupy (default 1.25 x size + 32 segments)");
  add_text(create, "--segment-size", "SIZE", a.sizes.segment, "A power of two, 256K to 64M (default 1M, more if huge)");
  create->add_flag("--exact", a.sizes.exact, kExactHelp);
  create->add_flag("--force", a.force, "Overwrite an existing file, or a device with a signature");
  create->callback([&] {
    if (!a.sizes.disk && !a.source) throw CLI::RequiredError("--size or --base");
    create_command(a.image, a.sizes, a.source, a.force);
  });

  CLI::App* resize = add_command(app, "resize", "Grow the disk, the store or both", a);
  CLI::Option* size = add_text(resize, "--size", "[+]SIZE", a.sizes.disk,
                               "The new size for clients; the store grows to suit the main disk");
  add_text(resize, "--store-size", "[+]SIZE", a.sizes.store, "The new size of the store");
  resize->add_flag("--exact", a.sizes.exact, kExactHelp)->needs(size);
  add_text(resize, "--quota", "[+]SIZE", a.sizes.quota, kQuotaHelp)->needs(add_volume_option(resize, a));
  resize->callback([&] { a.volume ? volume_resize_command(a.disk(), a.sizes) : resize_command(a.image, a.sizes); });
}

void add_serve(CLI::App& app, Arguments& a) {
  ServeOptions& options = a.serve;
  CLI::App* serve = add_command(app, "serve", "Serve an image over NBD, and print its URI", a);
  serve->add_option("PARAMETER", options.parameters, "KEY=VALUE, for the plugin or a filter")->type_name("");
  add_text(serve, "--socket", "PATH", options.socket, "Listen on a Unix socket")
      ->excludes(add_text(serve, "--listen", "HOST:PORT", options.listen, "Listen on TCP (default 127.0.0.1:10809)"));
  add_text(serve, "--tls-psk", "FILE", options.tls_psk, "Require TLS with a pre-shared key")
      ->excludes(add_text(serve, "--tls-certificates", "DIR", options.tls_certificates,
                          "Require TLS and a client certificate"));
  serve->add_option("--allow", options.allow, "Accept only these addresses or networks; may be repeated")
      ->type_name("ADDRESS")
      ->allow_extra_args(false)
      ->delimiter(',')
      ->excludes("--socket");
  serve->add_flag("--insecure", options.insecure, "Listen beyond loopback without TLS");
  serve->add_option("--filter", options.filters, "Put an nbdkit filter in front; may be repeated")
      ->type_name("NAME")
      ->allow_extra_args(false);
  serve->add_flag("--read-only", options.read_only, "Refuse clients' writes");
  serve->add_flag("--takeover", options.takeover, "Fence the present server of an rbd: image or a replica");
  serve->add_flag("--accept-loss", options.accept_loss, kAcceptLossHelp);
  serve->add_flag("--verbose", options.verbose, "Print nbdkit's debug messages");
  serve->footer(
      "Parameters, which nbdkit-logdisk-plugin(1) describes:\n"
      "  size= cache= cleaner= fill-holes= parallel= history= history-interval=\n"
      "  log-device= log-size= base= max-clients= peer-timeout= stop-timeout=\n"
      "  stop-deadline= replica= replica-key= replica-interval= replica-keep=\n"
      "  replica-rate=");
  serve->callback([&] { serve_command(a.image, a.serve); });
}

void add_client_commands(CLI::App& app, Arguments& a) {
  CLI::App* uri = add_command(app, "uri", "Print a URI that a client can safely reconnect to", a);
  add_volume_option(uri, a);
  uri->callback([&] { uri_command(a.disk()); });

  CLI::App* clients = add_command(app, "clients", "List the connections, or cut one off", a);
  clients->add_flag("--json", a.json, "As JSON");
  add_text(clients, "--evict", "ID", a.evict, "Cut off this client, and drop its claim on the disk");
  clients->callback([&] { clients_command(a.image, a.json, a.evict); });
}

void add_upkeep_commands(CLI::App& app, Arguments& a) {
  CLI::App* status = add_command(app, "status", "Show space, writes and health", a);
  CLI::Option* json = status->add_flag("--json", a.json, "As JSON");
  CLI::Option* metrics = status->add_flag("--prometheus", a.prometheus, "In Prometheus's text format")->excludes(json);
  status->add_flag("--map", a.map, "Draw the segments' utilisation")->excludes(json, metrics);
  status->callback([&] {
    status_command(a.image, a.json         ? StatusForm::kJson
                            : a.prometheus ? StatusForm::kPrometheus
                            : a.map        ? StatusForm::kMap
                                           : StatusForm::kText);
  });

  CLI::App* check = add_command(app, "check", "Verify every structure and block; exits as fsck does", a);
  check->add_flag("--repair", a.repair, "Rebuild damaged tables; the image must not be served");
  check->add_flag("--accept-loss", a.accept_loss, kAcceptLossHelp)->needs("--repair");
  check->callback([&] { a.exit_code = check_command(a.image, a.repair, a.accept_loss); });

  add_command(app, "compact", "Put the disk in order and return unused space", a)->callback([&] {
    compact_command(a.image);
  });

  add_command(app, "flatten", "Copy the base into the image, which then needs it no more", a)->callback([&] {
    flatten_command(a.image);
  });
  add_command(app, "upgrade", "Give the data of an older image the present checksums", a)->callback([&] {
    upgrade_command(a.image);
  });

  CLI::App* backup = add_command(app, "backup", "Copy a snapshot to a raw file or an NBD server", a);
  backup->add_option("TARGET", a.target, "A file, a block device or an NBD URI")->required()->type_name("");
  CLI::Option* snapshot = add_text(backup, "--snapshot", "NAME", a.backup.snapshot,
                                   "The snapshot or @TIME to copy (default: take one, and copy what the target lacks)");
  CLI::Option* since =
      add_text(backup, "--since", "NAME", a.backup.since, "The target holds this snapshot; copy only what changed")
          ->needs(snapshot);
  backup->add_flag("--verify", a.backup.verify, "Only compare the target with the snapshot")->excludes(since);
  add_volume_option(backup, a);
  backup->callback([&] { backup_command(a.disk(), a.target, a.backup); });
}

void add_snapshot_commands(CLI::App& app, Arguments& a) {
  CLI::App* snapshot =
      app.add_subcommand("snapshot", "Create, list, delete or roll back to snapshots")->require_subcommand(1);
  const auto add_named = [&](const char* name, const char* summary, const char* force_help) {
    CLI::App* command = add_command(*snapshot, name, summary, a);
    command->add_option("NAME", a.name, "The snapshot's name")->required()->type_name("");
    command->add_flag("--force", a.force, force_help);
    add_volume_option(command, a);
    return command;
  };
  constexpr const char* kNeverAsks = "Has no effect, since this command asks nothing";
  CLI::App* create = add_named("create", "Take a snapshot", kNeverAsks);
  add_text(create, "--at", "@TIME", a.time, "Name the recovery point of that time instead");
  create->add_flag("--all", a.all, "Of the main disk and every volume, at one instant")->excludes("--at", "--volume");
  create->callback(
      [&] { a.all ? snapshot_all_command(a.image, a.name) : snapshot_create_command(a.disk(), a.name, a.time); });
  CLI::App* remove = add_command(*snapshot, "delete", "Delete snapshots", a);
  remove->add_option("NAME", a.names, "The snapshots' names")->required()->type_name("");
  remove->add_flag("--force", a.force, kNeverAsks);
  add_volume_option(remove, a);
  remove->callback([&] { snapshot_delete_command(a.disk(), a.names); });
  add_named("rollback", "Make the disk as it was at a snapshot or @TIME", "Do not ask first")->callback([&] {
    snapshot_rollback_command(a.disk(), a.name, a.force);
  });
  CLI::App* list = add_command(*snapshot, "list", "List snapshots, and what deleting each would free", a);
  list->add_flag("--json", a.json, "As JSON, with recovery points");
  list->add_flag("--history", a.history, "List recovery points too");
  add_volume_option(list, a);
  list->callback([&] { snapshot_list_command(a.disk(), a.json, a.history); });
}

void add_volume_commands(CLI::App& app, Arguments& a) {
  CLI::App* volume = app.add_subcommand("volume", "Create, clone, list or delete named volumes")->require_subcommand(1);
  CLI::App* create = add_command(*volume, "create", "Make an empty volume, or a writable clone", a);
  create->add_option("NAME", a.name, "The volume's name, which is also its export's")->required()->type_name("");
  CLI::Option* size = add_text(create, "--size", "SIZE", a.sizes.disk, "Make an empty one of this size");
  add_text(create, "--from", "SOURCE", a.source,
           "Clone this export: a volume, a snapshot or a time; '' is the main disk")
      ->excludes(size);
  add_text(create, "--quota", "SIZE", a.sizes.quota, kQuotaHelp);
  create->add_flag("--exact", a.sizes.exact, kExactHelp)->needs(size);
  create->callback([&] {
    if (!a.sizes.disk && !a.source) throw CLI::RequiredError("--size or --from");
    volume_create_command(a.image, a.name, a.sizes, a.source);
  });

  CLI::App* remove = add_command(*volume, "delete", "Delete volumes and their snapshots; their clones stay", a);
  remove->add_option("NAME", a.names, "The volumes' names")->required()->type_name("");
  remove->add_flag("--force", a.force, "Do not ask first");
  remove->callback([&] { volume_delete_command(a.image, a.names, a.force); });

  CLI::App* list = add_command(*volume, "list", "List the volumes, their origins and their space", a);
  list->add_flag("--json", a.json, "As JSON");
  list->callback([&] { volume_list_command(a.image, a.json); });
}

void add_replica_commands(CLI::App& app, Arguments& a) {
  constexpr const char* kKeyHelp = "The file with the replica's passphrase";
  CLI::App* replica =
      app.add_subcommand("replica", "Bring up to date, list or verify a replica")->require_subcommand(1);
  add_command(*replica, "sync", "Wait until the replica has everything written so far", a)->callback([&] {
    replica_sync_command(a.image);
  });
  const auto add_reader = [&](const char* name, const char* summary) {
    CLI::App* command = replica->add_subcommand(name, summary);
    command->add_option("IMAGE", a.image, "An image, or the replica itself: a folder or s3://BUCKET/PREFIX")
        ->required()
        ->type_name("");
    add_text(command, "--key", "FILE", a.key, kKeyHelp);
    return command;
  };
  CLI::App* list = add_reader("list", "Show what can be restored");
  list->add_flag("--json", a.json, "As JSON, with every point");
  list->add_flag("--history", a.history, "List every point too");
  list->callback([&] { replica_list_command(a.image, a.key, a.json, a.history); });
  add_reader("verify", "Read and check all of the replica")->callback([&] { replica_verify_command(a.image, a.key); });

  CLI::App* restore = app.add_subcommand("restore", "Make a new image from a replica");
  restore->add_option("REPLICA", a.target, "A folder or s3://BUCKET/PREFIX")->required()->type_name("");
  restore->add_option("IMAGE", a.image, "A new file, a block device or rbd:POOL/IMAGE")->required()->type_name("");
  add_text(restore, "--key", "FILE", a.restore.key, kKeyHelp);
  add_text(restore, "--at", "SNAPSHOT|@TIME", a.restore.at, "The point to restore (default: the newest)");
  restore->add_flag("--lazy", a.restore.lazy, "Return at once, and fetch the main disk while it is served");
  add_text(restore, "--store-size", "SIZE", a.restore.store_size, "The most it may occupy (default: as the original)");
  restore->add_flag("--force", a.restore.force, "Overwrite an existing file, or a device with a signature");
  restore->callback([&] { restore_command(a.target, a.image, a.restore); });
}

// Lists the subcommands if one is missing, where CLI11 would only say that one is required. Returns whether it did.
bool explain_missing_command(const CLI::App& app) {
  const CLI::App* reached = &app;
  while (!reached->get_subcommands().empty()) reached = reached->get_subcommands().front();
  if (reached->get_require_subcommand_min() == 0) return false;
  if (const std::vector<std::string> rest = app.remaining(true); !rest.empty()) {
    log(LogLevel::kError, fmt::format("'{}' is not a command; these are:", rest.front()));
  }
  fmt::print(stderr, "{}", app.help());
  return true;
}

int run(int count, char** words) {
  Arguments arguments;
  CLI::App app("A network block device that stores its disk as a log.", "logdisk");
  app.set_version_flag("--version", "logdisk " LOGDISK_VERSION);
  app.require_subcommand(1);
  add_sizing_commands(app, arguments);
  add_serve(app, arguments);
  add_client_commands(app, arguments);
  add_upkeep_commands(app, arguments);
  add_snapshot_commands(app, arguments);
  add_volume_commands(app, arguments);
  add_replica_commands(app, arguments);
  try {
    app.parse(count, words);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0 && explain_missing_command(app)) return kMisused;
    if (app.exit(error) == 0) return EXIT_SUCCESS;
    return app.got_subcommand("check") ? int{kCheckMisused} : kMisused;
  }
  if (!app.got_subcommand("check")) flush_output();
  return arguments.exit_code;
}

}  // namespace
}  // namespace logdisk

int main(int count, char** words) {
  try {
    return logdisk::run(count, words);
  } catch (const std::exception& error) {
    logdisk::log(logdisk::LogLevel::kError, error.what());
    return EXIT_FAILURE;
  }
}
