#include "engine/store/rbd/cluster.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/error.h"
#include "engine/store/rbd/ceph_args.h"
#include "engine/store/rbd/ceph_error.h"

namespace logdisk::rbd {
namespace {

// The code is always EINVAL, since callers would take Ceph's ENOENT to mean that the image is missing.
Error setup_error(int result, std::string_view action, std::string_view remedy) {
  return {EINVAL, "{}; {}", system_error(-result, action).what(), remedy};
}

// A word that nothing understands may be a mistyped choice of cluster, so it is refused.
void apply_options(rados_t cluster, const std::vector<std::string>& words) {
  std::vector<const char*> given{"logdisk"};  // librados skips the program's name.
  for (const std::string& word : words) given.push_back(word.c_str());
  std::vector<const char*> unknown(given.size());
  const int result =
      rados_conf_parse_argv_remainder(cluster, static_cast<int>(given.size()), given.data(), unknown.data());
  if (result < 0) throw setup_error(result, "cannot parse CEPH_ARGS", "correct or unset it");
  for (const char* word : unknown) {
    if (word == nullptr || word == given.front()) continue;
    // The value is left out, since it may be a key.
    const std::string_view text = word;
    throw Error(EINVAL, "'{}' in CEPH_ARGS is not a Ceph option; correct or remove it", text.substr(0, text.find('=')));
  }
}

bool knows_monitors(rados_t cluster) {
  std::array<char, 1> nothing{};
  return rados_conf_get(cluster, "mon_host", nothing.data(), nothing.size()) != 0;
}

// The file is the one that --conf names, or else CEPH_CONF, or else the first on Ceph's search path.
void read_configuration(rados_t cluster, const CephArgs& args) {
  const char* named = std::getenv("CEPH_CONF");  // NOLINT(concurrency-mt-unsafe): nothing changes the environment
  if (args.files) named = args.files->c_str();
  const int result = named != nullptr || args.search_for_file ? rados_conf_read_file(cluster, named) : -ENOENT;
  // Ceph's commands do without a missing file, unless --conf names it.
  if (result == 0 || (result == -ENOENT && !args.files && knows_monitors(cluster))) return;
  if (named != nullptr) {
    // librados says ENOENT of any file that it cannot open.
    throw Error(EINVAL, "cannot read Ceph's configuration '{}', which is {}; correct it, or name another file {}",
                named, result == -ENOENT ? "missing or unreadable" : "malformed",
                args.files ? "with --conf in CEPH_ARGS" : "in CEPH_CONF");
  }
  if (!args.search_for_file) throw Error(EINVAL, "CEPH_ARGS has --no-config-file but no monitors; add --mon-host");
  throw setup_error(
      result, "cannot read Ceph's configuration",
      fmt::format("provide /etc/ceph/{}.conf, or name another file in CEPH_CONF", args.cluster.value_or("ceph")));
}

void override_settings(rados_t cluster, Patience patience) {
  const auto set = [&](const char* option, const char* value) {
    check(rados_conf_set(cluster, option, value), fmt::format("cannot set Ceph's option {}", option));
  };
  set("client_mount_timeout", kTimeoutSeconds);
  set("rados_mon_op_timeout", kTimeoutSeconds);
  set("rados_osd_op_timeout", patience == Patience::kBounded ? kTimeoutSeconds : "0");
  // The log writer has batched already, so these would only add a copy and a delay.
  set("rbd_cache", "false");
  set("rbd_io_scheduler", "none");
  // If partial discards were skipped, discarding a segment smaller than an object could free nothing.
  set("rbd_skip_partial_discard", "false");
}

}  // namespace

Cluster connect_to_cluster(Patience patience) {
  const CephArgs args = CephArgs::from_environment();
  // The cluster's name chooses the default keyring. If it is empty, librados takes it from the file's name.
  const std::string name = args.cluster.value_or(args.files ? "" : "ceph");
  rados_t created = nullptr;
  if (const int result = rados_create2(&created, name.c_str(), args.user.c_str(), 0); result < 0) {
    throw setup_error(result, fmt::format("cannot act as Ceph user '{}'", args.user),
                      "write --id USER or --name client.USER in CEPH_ARGS");
  }
  Cluster cluster(created, rados_shutdown);
  apply_options(created, args.rest);
  read_configuration(created, args);
  override_settings(created, patience);

  const int connected = rados_connect(created);
  if (connected == -ETIMEDOUT) throw ceph_error(connected, "cannot reach Ceph's monitors");
  if (connected < 0) {
    throw setup_error(connected, fmt::format("cannot connect to Ceph as {}", args.user),
                      "check mon_host and the keyring, or name another user with CEPH_ARGS='--id USER'");
  }
  return cluster;
}

}  // namespace logdisk::rbd
