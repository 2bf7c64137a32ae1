#include "disk/claims.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <string>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {
namespace {

constexpr size_t kMostEvictions = 1024;

Holder holder_for(const ExportName& name) {
  Holder holder{.seat = name.seat, .attachment = name.attachment};
  set_text(holder.host, name.host);
  return holder;
}

bool holds(const ExportName& name, const Holder& holder) {
  return name.seat != 0 && name.seat == holder.seat && name.attachment == holder.attachment;
}

bool share_machine(const Peer& one, const Peer& other) {
  return one.is_remote == other.is_remote && (!one.is_remote || one.address == other.address);
}

Error stale_token(std::string_view cause, const Holder& holder) {
  const std::string mounted =
      holder.seat == 0 ? "" : fmt::format(", and it is now mounted on {}", text_of(holder.host));
  return {ESTALE,
          "this client cannot resume, since {}{}; unmount the disk and mount it again, or restart the virtual machine "
          "with the URI that `logdisk uri` prints now",
          cause, mounted};
}

}  // namespace

uint64_t Claims::token_for(VolumeId volume, bool may_write) const {
  const uint64_t token = tenures_.now(volume).token;
  // The upper half stays, to tell why such a token is refused.
  return may_write ? token : token ^ (lineage_.now().openings.front() | 1);
}

void Claims::require_welcome(VolumeId volume, const ExportName& name, const Peer& peer, bool may_write) const {
  const Tenures::Tenure tenure = tenures_.now(volume);
  // A client that missed the answer to its takeover repeats it, and still has only the old token.
  if (name.verb == Verb::kTakeover && holds(name, tenure.holder)) return;
  if (name.number != tenure.token && name.number != token_for(volume, may_write)) {
    if (name.number >> 32 != tenure.token >> 32)
      throw stale_token(tenures_.why_ended(volume, name.number), tenure.holder);
    throw Error(ESTALE,
                "the disk was read-only for this client, and has since been served for writing; mount it again");
  }
  if (std::ranges::find(evicted_, name.attachment) != evicted_.end())
    throw Error(EPERM, "this client was evicted with `logdisk clients --evict`; unmount or detach, and connect afresh");
  if (name.verb == Verb::kClaim && name.seat != tenure.holder.seat) require_unclaimed(volume, name, peer);
  if (name.verb != Verb::kResume || holds(name, tenure.holder)) return;
  if (tenure.holder.seat == 0)
    throw Error(EPERM, "this mount's claim on the disk was evicted or released; unmount, and mount again");
  throw Error(EPERM, "{} has mounted the disk since this mount lost it; unmount here", text_of(tenure.holder.host));
}

void Claims::require_unclaimed(VolumeId volume, const ExportName& name, const Peer& peer) const {
  if (const std::optional<HolderInfo> other = holder(volume)) {
    throw Error(EBUSY, "the disk is mounted on {}{}; unmount it there, or fence that machine with --takeover",
                other->host, other->client ? "" : ", which is not connected now");
  }
  const Client* writer = clients_.find([&](const Client& other) REQUIRES(engine_lock) {
    if (other.is.view != volume || !other.has_written || other.is.name.seat == name.seat) return false;
    return other.is.name.kind == ExportName::Kind::kResumable || !share_machine(other.is.peer, peer);
  });
  if (writer != nullptr) {
    throw Error(EBUSY, "the disk is being written by {}; disconnect that client, or fence it with --takeover",
                writer->who());
  }
}

void Claims::require_latest(const Client::Arrival& arrival) const {
  const auto is_later = [&](const Client& other) {
    return other.is.view == arrival.view && other.is.name.seat == arrival.name.seat &&
           other.is.accepted > arrival.accepted;
  };
  if (arrival.name.seat != 0 && clients_.find(is_later) != nullptr)
    throw Error(EAGAIN, "a connection from {} was dropped, since a later one has overtaken it", arrival.name.host);
}

void Claims::enter(Lock& lock, const Client& client) {
  const ExportName& name = client.is.name;
  if (name.seat == 0) return;
  const VolumeId volume = client.is.view.volume;
  const bool is_holder = holds(name, tenures_.now(volume).holder);
  const bool takes_over = name.verb == Verb::kTakeover && !is_holder;
  clients_.cut([&](const Client& other) {
    return &other != &client && other.is.view == volume && (takes_over || other.is.name.seat == name.seat);
  });
  if (takes_over) tenures_.take_over(volume, holder_for(name));
  if (name.verb == Verb::kClaim) tenures_.set_holder(volume, holder_for(name));
  if (name.verb == Verb::kRelease && is_holder) tenures_.set_holder(volume, {});
  clients_.await_cuts(lock, volume);
}

void Claims::begin_writing(Lock& lock, Client& client) {
  if (client.is_cut()) return;
  client.has_written = true;
  // A client without a seat cannot say which connection it has given up. Until it writes, it may be only a look at a
  // disk that is in use, so that is when the older ones go.
  if (!client.is.name.is_bare()) return;
  clients_.cut([&](const Client& other) {
    return other.is.view == client.is.view && other.is.name.is_bare() && other.id < client.id;
  });
  clients_.await_cuts(lock, client.is.view);
}

void Claims::evict_holder(Lock& lock, VolumeId volume) {
  const Holder holder = tenures_.now(volume).holder;
  if (holder.seat == 0) throw Error(ENOENT, "nobody has the disk mounted; `logdisk clients` shows its clients");
  evict_attachment(volume, holder.attachment);
  clients_.await_cuts(lock, volume);
}

void Claims::evict(Lock& lock, std::string_view id) {
  const Client* client = clients_.find([&](const Client& each) { return std::to_string(each.id) == id; });
  if (client == nullptr) throw Error(ENOENT, "there is no client '{}'; `logdisk clients` shows those there are", id);
  if (client->is.name.seat != 0) evict_attachment(client->is.view.volume, client->is.name.attachment);
  clients_.cut([&](const Client& each) { return &each == client; });
  clients_.await_cuts(lock, client->is.view);
}

void Claims::evict_attachment(VolumeId volume, uint64_t attachment) {
  evicted_.push_back(attachment);
  if (evicted_.size() > kMostEvictions) evicted_.pop_front();
  clients_.cut([&](const Client& each) { return each.is.name.attachment == attachment; });
  if (tenures_.now(volume).holder.attachment == attachment) tenures_.set_holder(volume, {});
}

std::optional<HolderInfo> Claims::holder(VolumeId volume) const {
  const Holder holder = tenures_.now(volume).holder;
  if (holder.seat == 0) return std::nullopt;
  const Client* client =
      clients_.find([&](const Client& each) { return each.is.view == volume && holds(each.is.name, holder); });
  return HolderInfo{text_of(holder.host), client == nullptr ? std::nullopt : std::optional(client->id)};
}

}  // namespace logdisk
