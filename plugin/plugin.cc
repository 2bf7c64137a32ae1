// The nbdkit callbacks. They translate and delegate, and let no exception reach nbdkit.
#include <fmt/core.h>
#include <nbdkit-plugin.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <exception>
#include <memory>
#include <string>

#include "control/export_description.h"
#include "disk/connection.h"
#include "disk/reports.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "plugin/server.h"
#include "plugin/thread_memory.h"

namespace logdisk {
namespace {

constexpr size_t kMostExtents = 8192;
// nbdkit refuses more.
constexpr size_t kMostExports = 10000;
constexpr uint32_t kLargestRequest = 32 * kMiB;

// Never destroyed: when nbdkit becomes a daemon, its parent runs static destructors.
Server& server() {
  static auto* const instance = new Server;
  return *instance;
}

Connection& connection(void* handle) { return *static_cast<Connection*>(handle); }
bool is_durable(uint32_t flags) { return (flags & NBDKIT_FLAG_FUA) != 0; }

// The errno to send to a client. nbdkit reports most other codes as EINVAL, which would blame the client for our
// failure, so they become EIO.
int client_code(int code) {
  return code == ENOSPC || code == EINVAL || code == EROFS || code == ESHUTDOWN || code == ENOMEM ? code : EIO;
}

template <class Action>
int guarded(Action action) {
  try {
    action();
    return 0;
  } catch (const std::exception& error) {
    // A connection that was cut off is no failure, and its socket takes no reply.
    log(code_of(error) == ECONNABORTED ? LogLevel::kDebug : LogLevel::kError, error.what());
    nbdkit_set_error(client_code(code_of(error)));
    return -1;
  }
}

int thread_model() {
  return server().thread_model().is_parallel() ? NBDKIT_THREAD_MODEL_PARALLEL : NBDKIT_THREAD_MODEL_SERIALIZE_REQUESTS;
}

int list_exports(int /*read_only*/, int /*is_tls*/, nbdkit_exports* exports) {
  return guarded([&] {
    bool added = true;
    for (const auto& [name, time] : server().disk().exports(kMostExports)) {
      const std::string description = time           ? "snapshot of " + format_time(*time)
                                      : name.empty() ? "the live disk"
                                                     : "a volume";
      added &= nbdkit_add_export(exports, name.c_str(), description.c_str()) == 0;
    }
    if (!added) throw Error(ENOMEM, "cannot list the exports");
  });
}

void* open_export(int read_only) {
  Connection* opened = nullptr;
  guarded([&] {
    const char* name = nbdkit_export_name();
    opened = server().connect(name != nullptr ? name : "", read_only != 0).release();
  });
  return opened;
}

std::string description_of(const Connection& opened) {
  constexpr size_t kMostNamed = 4;
  if (!opened.verdict().empty()) return opened.verdict();
  if (!opened.point_id().empty()) {
    return opened.resumable_name().empty() ? "" : std::string(ExportDescription::kBeforeName) + opened.resumable_name();
  }
  ExportDescription description{.server = server().disk().opening_id(), .name = opened.resumable_name()};
  size_t named = 0;
  for (const std::string& client : opened.other_clients()) {
    if (++named <= kMostNamed) description.others += named == 1 ? client : ", " + client;
  }
  if (named > kMostNamed) description.others += fmt::format(" and {} more", named - kMostNamed);
  return description.text();
}

const char* describe_export(void* handle) {
  const char* text = nullptr;
  guarded([&] { text = nbdkit_strdup_intern(description_of(connection(handle)).c_str()); });
  return text;
}

int block_size(void* /*handle*/, uint32_t* minimum, uint32_t* preferred, uint32_t* maximum) {
  *minimum = 1;
  *preferred = kBlockBytes;
  *maximum = kLargestRequest;
  return 0;
}

int read_data(void* handle, void* buffer, uint32_t bytes, uint64_t offset, uint32_t /*flags*/) {
  thread_memory::release_at_end();
  return guarded([&] { connection(handle).read(offset, {static_cast<std::byte*>(buffer), bytes}); });
}

int write_data(void* handle, const void* data, uint32_t bytes, uint64_t offset, uint32_t flags) {
  thread_memory::release_at_end();
  return guarded([&] {
    connection(handle).write(offset, {static_cast<const std::byte*>(data), bytes}, is_durable(flags));
  });
}

// Zeroing and trimming are the same, and always fast.
int write_zeroes(void* handle, uint32_t bytes, uint64_t offset, uint32_t flags) {
  return guarded([&] { connection(handle).zero(offset, bytes, is_durable(flags)); });
}

int list_extents(void* handle, uint32_t bytes, uint64_t offset, uint32_t flags, nbdkit_extents* list) {
  return guarded([&] {
    const size_t most = (flags & NBDKIT_FLAG_REQ_ONE) != 0 ? 1 : kMostExtents;
    for (const Extent& extent : connection(handle).extents(offset, bytes, most)) {
      const uint32_t type = extent.has_data ? 0 : NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO;
      if (nbdkit_add_extent(list, extent.offset, extent.bytes, type) != 0)
        throw system_error(errno, "cannot list extents");
    }
  });
}

int can_write(void* handle) { return connection(handle).writable() ? 1 : 0; }

nbdkit_plugin make_plugin() noexcept {
  nbdkit_plugin plugin{};
  plugin.name = "logdisk";
  plugin.longname = "nbdkit logdisk plugin";
  plugin.version = LOGDISK_VERSION;
  plugin.description = "A disk stored as a log, with checksums, snapshots and history";
  plugin.magic_config_key = "file";
  plugin.config_help =
      "[file=]IMAGE              (required) A file, a block device or rbd:POOL/IMAGE.\n"
      "size=SIZE                 Create the image with this size if it is missing.\n"
      "cache=SIZE                Memory for the map and for data (default 256M).\n"
      "cleaner=POLICY            adaptive (default), greedy or cost-benefit.\n"
      "fill-holes=auto|on|off    Write into dead space rather than clean (default auto).\n"
      "parallel=auto|on|off      Serve a connection on several threads (default: from nbdkit 1.34 on).\n"
      "history=DURATION          Keep recovery points this far back.\n"
      "history-interval=DURATION The time between recovery points (default 10s).\n"
      "log-device=PATH           Make flushes durable on this fast file or block device.\n"
      "log-size=SIZE             Create the log device with this size if it is missing (default 1G).\n"
      "base=SOURCE               Where the base of the image is, unless this machine remembers it.\n"
      "replica=s3://BUCKET/PREFIX|FOLDER  Keep a copy of all volumes there.\n"
      "replica-key=FILE|none     Encrypt the replica with the passphrase in this file.\n"
      "replica-interval=DURATION The time between uploads (default 10s).\n"
      "replica-keep=DURATION     Keep the replica's points this far back (default 30d).\n"
      "replica-rate=SIZE         The most that the replica may transfer in a second.\n"
      "accept-loss=true          Go on without the last writes if the log device is lost.\n"
      "allow=ADDRESS[/BITS],...  Accept only clients at these addresses.\n"
      "max-clients=N             Refuse connections beyond this many (default 1024).\n"
      "peer-timeout=DURATION     Drop a client that has been unreachable this long (default 60s).\n"
      "takeover=true             Fence the present server of an rbd: image or a replica.\n"
      "ready-message=TEXT        Print this on standard output once clients can connect.\n"
      "stop-timeout=DURATION     When asked to stop, wait only this long for connections to end.\n"
      "stop-deadline=DURATION    And only this long for a store that hangs (default 20s).";

  plugin.load = [] { server(); };
  plugin.config = [](const char* key, const char* value) { return guarded([&] { server().configure(key, value); }); };
  plugin.config_complete = [] { return guarded([] { server().finish_configuring(); }); };
  plugin.thread_model = thread_model;
  plugin.get_ready = [] { return guarded([] { server().get_ready(); }); };
  plugin.after_fork = [] { return guarded([] { server().start(); }); };
  plugin.cleanup = [] { guarded([] { server().stop(); }); };

  plugin.preconnect = [](int /*read_only*/) { return guarded([] { server().admit(); }); };
  plugin.list_exports = list_exports;
  plugin.open = open_export;
  plugin.close = [](void* handle) { server().disconnect(std::unique_ptr<Connection>(&connection(handle))); };
  plugin.get_size = [](void* handle) { return static_cast<int64_t>(connection(handle).size()); };
  plugin.export_description = describe_export;
  plugin.block_size = block_size;
  plugin.can_write = plugin.can_trim = plugin.can_zero = plugin.can_fast_zero = can_write;
  plugin.can_multi_conn = [](void* handle) { return connection(handle).multi_conn() ? 1 : 0; };
  plugin.can_fua = [](void* /*handle*/) { return NBDKIT_FUA_NATIVE; };
  plugin.can_cache = [](void* /*handle*/) { return NBDKIT_CACHE_NATIVE; };

  plugin.pread = read_data;
  plugin.pwrite = write_data;
  plugin.zero = plugin.trim = write_zeroes;
  plugin.extents = list_extents;
  plugin.flush = [](void* handle, uint32_t /*flags*/) { return guarded([&] { connection(handle).flush(); }); };
  plugin.cache = [](void* handle, uint32_t bytes, uint64_t offset, uint32_t /*flags*/) {
    thread_memory::release_at_end();
    return guarded([&] { connection(handle).prefetch(offset, bytes); });
  };
  return plugin;
}

nbdkit_plugin plugin = make_plugin();

}  // namespace
}  // namespace logdisk

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
NBDKIT_REGISTER_PLUGIN(logdisk::plugin)
