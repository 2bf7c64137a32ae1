#include "cli/backup_source.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "cli/session.h"
#include "engine/base/block.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

Json json_of(std::span<const ByteRange> ranges) {
  Json list = Json::array();
  for (const auto& [offset, bytes] : ranges) list.push_back({offset, bytes});
  return list;
}

}  // namespace

BackupSource::BackupSource(const DiskName& disk) : disk_(disk), session_(open_session(disk.image, Access::kRead)) {
  try {
    identity_ = call(disk.about({{"command", "identify"}})).result;
  } catch (const Error& error) {
    if (error.code() != EINVAL || !disk.volume.empty()) throw;
  }
}

uint64_t BackupSource::arrivals() {
  if (identity_.empty()) return call({{"command", "status"}}).result["clients"];
  return call({{"command", "identify"}}).result["arrivals"];
}

pid_t BackupSource::process() {
  const Json pid = call({{"command", "status"}}).result["pid"];
  return pid.is_null() ? 0 : pid.get<pid_t>();
}

BackupSource::Opened BackupSource::open(const std::string& point, const std::optional<std::string>& since) {
  Json request{{"command", "backup"}, {"snapshot", as_name(point)}};
  if (since) request["since"] = as_name(*since);
  const Json reply = call(disk_.about(request)).result;
  size_ = reply["size_bytes"];
  return {size_, reply["since_bytes"], reply.value("point_id", ""), reply.value("since_id", "")};
}

void BackupSource::for_each_change(const std::function<void(const Extent&)>& visit) {
  for (uint64_t next = 0; next < size_;) {
    const Json changes = call({{"command", "changes"}, {"offset", next}}).result;
    for (const Json& range : changes["ranges"]) visit({range.at(0), range.at(1), range.at(2)});
    next = changes["next"];
  }
}

BackupSource::Data BackupSource::read(std::span<const ByteRange> ranges) {
  Reply reply = call({{"command", "read"}, {"ranges", json_of(ranges)}, {"salvage", true}});
  if (reply.data.size() != total_bytes(ranges)) throw Error(EIO, "the server sent too little data");
  Data data{reply.data};
  if (reply.result.contains("damaged")) reply.result["damaged"].get_to(data.damaged);
  return data;
}

std::vector<Pba> BackupSource::places(std::span<const ByteRange> ranges) {
  // The first release knows neither this request nor "identify".
  if (identity_.empty()) return {};
  const Reply reply = call({{"command", "places"}, {"ranges", json_of(ranges)}});
  std::vector<Pba> places(blocks_in(ranges).size());
  if (reply.data.size() != std::span(places).size_bytes()) return {};
  std::memcpy(places.data(), reply.data.data(), reply.data.size());
  return places;
}

std::vector<bool> BackupSource::verify(uint64_t offset, std::span<const Block> blocks) {
  std::vector<bool> sound(blocks.size());
  if (!identity_.contains("digest_key")) return sound;
  const uint64_t bytes = std::min<uint64_t>(blocks.size_bytes(), size_ - offset);
  const Reply reply = call({{"command", "digests"}, {"range", {offset, bytes}}});
  std::vector<Digest> digests(blocks.size());
  std::memcpy(digests.data(), reply.data.data(), std::min(reply.data.size(), std::span(digests).size_bytes()));
  const uint64_t key = identity_["digest_key"];
  for (size_t i = 0; i < blocks.size(); ++i)
    sound[i] = digests[i] == digest_of(blocks[i], offset + i * kBlockBytes, key);
  return sound;
}

Reply BackupSource::call(const Json& request) { return session_->call(request, ignore_progress); }

}  // namespace logdisk
