#include "engine/store/rbd/pool.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <nlohmann/json.hpp>

#include "engine/base/error.h"
#include "engine/store/rbd/ceph_error.h"

namespace logdisk::rbd {
namespace {

// The monitors' description of every pool. It is not an array if they give none.
nlohmann::json list_pools(rados_t cluster) {
  std::array command{R"({"prefix": "osd pool ls", "detail": "detail", "format": "json"})"};
  char* text = nullptr;
  size_t bytes = 0;
  const int result = rados_mon_command(cluster, command.data(), command.size(), "", 0, &text, &bytes, nullptr, nullptr);
  const std::unique_ptr<char, decltype(&rados_buffer_free)> owned(text, rados_buffer_free);
  return result < 0 ? nlohmann::json() : nlohmann::json::parse(text, text + bytes, nullptr, false);
}

}  // namespace

ImageName::ImageName(const std::string& given) : full(given) {
  const std::string rest = given.substr(given.find(':') + 1);
  const size_t slash = rest.find('/');
  pool = rest.substr(0, slash);
  if (slash != std::string::npos) image = rest.substr(slash + 1);
  if (pool.empty() || image.empty() || image.find_first_of("/@") != std::string::npos) {
    throw Error(EINVAL, "'{}' does not name an RBD image; write it like rbd:POOL/IMAGE", given);
  }
}

Pool::Pool(const std::string& name, Patience patience) : cluster_(connect_to_cluster(patience)) {
  const int64_t id = rados_pool_lookup(cluster(), name.c_str());
  if (id == -ENOENT) throw Error(ENOENT, "Ceph has no pool '{}'; `ceph osd pool ls` lists them", name);
  check(id, fmt::format("cannot open the pool '{}'", name));
  io_ = open_io(id, WhenFull::kTry);
}

Io Pool::open_io(int64_t pool_id, WhenFull when_full) const {
  rados_ioctx_t opened = nullptr;
  check(rados_ioctx_create2(cluster(), pool_id, &opened), "cannot open the pool");
  if (when_full == WhenFull::kTry) rados_set_pool_full_try(opened);
  return {opened, rados_ioctx_destroy};
}

bool Pool::is_full(int64_t pool_id) const {
  const nlohmann::json pools = list_pools(cluster());
  if (!pools.is_array()) return false;
  for (const nlohmann::json& pool : pools) {
    if (pool.value("pool_id", int64_t{-1}) != pool_id) continue;
    return fmt::format(",{},", pool.value("flags_names", "")).find(",full,") != std::string::npos;
  }
  return false;
}

}  // namespace logdisk::rbd
