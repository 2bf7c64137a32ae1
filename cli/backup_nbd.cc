// A backup's target that is an NBD server.
#include <fmt/core.h>
#include <libnbd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "cli/backup_record.h"
#include "cli/backup_source.h"
#include "cli/backup_target.h"
#include "control/channel.h"
#include "control/export_description.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

// Keeps several commands in flight, or scattered changes would each cost a round trip.
class NbdTarget : public BackupTarget {
 public:
  explicit NbdTarget(const std::string& uri) : uri_(uri) {
    check(handle_ ? nbd_set_uri_allow_local_file(handle(), true) : -1);
    check(nbd_set_full_info(handle(), true));
    check(nbd_add_meta_context(handle(), LIBNBD_CONTEXT_BASE_ALLOCATION));
    check(nbd_connect_uri(handle(), uri.c_str()));
    bytes_ = check(nbd_get_size(handle()));
    unit_bytes_ = std::max<int64_t>(1, nbd_get_block_size(handle(), LIBNBD_SIZE_MINIMUM));
    if (const int64_t most = nbd_get_block_size(handle(), LIBNBD_SIZE_MAXIMUM); most > 0) {
      piece_bytes_ = std::max(unit_bytes_, round_down(std::min<uint64_t>(piece_bytes_, most)));
    }
  }

  ~NbdTarget() override {
    // Servers log a client that leaves without saying so.
    if (in_flight_.empty() && nbd_aio_is_ready(handle()) == 1) nbd_shutdown(handle(), 0);
  }

  // Different URIs can lead to one export, so this goes by the server's address.
  void claim() {
    std::array<char, sizeof(sockaddr_storage)> address{};
    socklen_t length = address.size();
    getpeername(socket(), reinterpret_cast<sockaddr*>(address.data()), &length);
    const Owned name(nbd_get_export_name(handle()), std::free);
    claim_ = claim_target(std::string(address.data(), address.size()) + (name ? name.get() : ""), uri_);
  }

  [[nodiscard]] int socket() const { return nbd_aio_get_fd(handle()); }
  [[nodiscard]] bool is_read_only() const { return check(nbd_is_read_only(handle())) != 0; }

  [[nodiscard]] std::optional<ExportDescription> description() const {
    const Owned text(nbd_get_export_description(handle()), std::free);
    return text ? ExportDescription::parse(text.get()) : std::nullopt;
  }

  [[nodiscard]] uint64_t size() const override { return round_down(bytes_); }

  void read(uint64_t offset, std::span<std::byte> buffer) override {
    const std::vector<std::byte> units = read_units(offset, buffer.size());
    std::ranges::copy(std::span(units).subspan(offset % unit_bytes_, buffer.size()), buffer.begin());
  }

  uint64_t skip_zeroes(uint64_t offset, uint64_t end) override {
    if (nbd_can_meta_context(handle(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 1) return offset;
    wait_until(0);
    while (offset < end) {
      const uint64_t start = round_down(offset);
      const uint64_t next = start + leading_zeroes(start, std::min(round_up(end) - start, kGiB));
      if (next <= offset) return offset;
      offset = next;
    }
    return end;
  }

  void write(uint64_t offset, std::span<const std::byte> data) override {
    const Parts parts = split(offset, data.size());
    patch(offset, data.first(parts.head));
    write_units(offset + parts.head, data.subspan(parts.head, parts.middle));
    patch(offset + data.size() - parts.tail, data.last(parts.tail));
  }

  void zero(uint64_t offset, uint64_t bytes) override {
    // Some NBD servers mishandle longer zero requests.
    constexpr uint64_t kLongestZero = 32 * kMiB;
    if (nbd_can_zero(handle()) != 1) return write_zeroes(offset, bytes);
    const Parts parts = split(offset, bytes);
    write_zeroes(offset, parts.head);
    for (uint64_t done = 0; done < parts.middle; done += kLongestZero) {
      const uint64_t length = std::min(kLongestZero, parts.middle - done);
      next_command().cookie = check(nbd_aio_zero(handle(), length, offset + parts.head + done, {}, 0));
    }
    write_zeroes(offset + bytes - parts.tail, parts.tail);
  }

  void finish(const BackupRecord& /*record*/) override {
    wait_until(0);
    if (nbd_can_flush(handle()) == 1) check(nbd_flush(handle(), 0));
    check(nbd_shutdown(handle(), 0));
  }

 private:
  using Owned = std::unique_ptr<char, decltype(&std::free)>;

  static constexpr size_t kMaxInFlight = 32;

  struct Command {
    std::vector<std::byte> data;
    int64_t cookie = 0;
  };

  // The lengths of a range's whole units, and of what comes before and after them.
  struct Parts {
    uint64_t head;
    uint64_t middle;
    uint64_t tail;
  };

  [[nodiscard]] nbd_handle* handle() const { return handle_.get(); }
  [[nodiscard]] uint64_t round_down(uint64_t bytes) const { return bytes - bytes % unit_bytes_; }
  [[nodiscard]] uint64_t round_up(uint64_t bytes) const { return round_down(bytes + unit_bytes_ - 1); }

  [[nodiscard]] Parts split(uint64_t offset, uint64_t bytes) const {
    const uint64_t head = std::min(bytes, round_up(offset) - offset);
    return {head, round_down(bytes - head), (bytes - head) % unit_bytes_};
  }

  // Reads the whole units that a range touches.
  std::vector<std::byte> read_units(uint64_t offset, uint64_t bytes) {
    const uint64_t start = round_down(offset);
    std::vector<std::byte> units(round_up(offset + bytes) - start);
    // A server may reorder commands, so earlier writes must end first.
    wait_until(0);
    for (size_t done = 0; done < units.size(); done += piece_bytes_) {
      check(nbd_pread(handle(), &units[done], std::min<size_t>(piece_bytes_, units.size() - done), start + done, 0));
    }
    return units;
  }

  void write_units(uint64_t offset, std::span<const std::byte> data) {
    for (size_t done = 0; done < data.size(); done += piece_bytes_) {
      const std::span piece = data.subspan(done, std::min<size_t>(piece_bytes_, data.size() - done));
      Command& command = next_command();
      command.data.assign(piece.begin(), piece.end());
      command.cookie = check(nbd_aio_pwrite(handle(), command.data.data(), piece.size(), offset + done, {}, 0));
    }
  }

  // Changes part of one unit.
  void patch(uint64_t offset, std::span<const std::byte> data) {
    if (data.empty()) return;
    std::vector<std::byte> unit = read_units(offset, data.size());
    std::ranges::copy(data, &unit[offset % unit_bytes_]);
    write_units(round_down(offset), unit);
  }

  uint64_t leading_zeroes(uint64_t offset, uint64_t bytes) {
    uint64_t zeroes = 0;
    // NOLINTNEXTLINE(readability-non-const-parameter): libnbd fixes the type
    const auto take_first = [](void* result, const char* /*context*/, uint64_t /*offset*/, uint32_t* entries,
                               size_t count, int* /*error*/) {
      if (count >= 2 && (entries[1] & LIBNBD_STATE_ZERO) != 0) *static_cast<uint64_t*>(result) = entries[0];
      return 0;
    };
    check(nbd_block_status(handle(), bytes, offset, {take_first, &zeroes}, LIBNBD_CMD_FLAG_REQ_ONE));
    return zeroes;
  }

  Command& next_command() {
    wait_until(kMaxInFlight - 1);
    return in_flight_.emplace_back();
  }

  void wait_until(size_t in_flight) {
    for (; in_flight_.size() > in_flight; in_flight_.pop_front()) {
      while (check(nbd_aio_command_completed(handle(), in_flight_.front().cookie)) == 0) check(nbd_poll(handle(), -1));
    }
  }

  int64_t check(int64_t result) const {  // NOLINT(modernize-use-nodiscard): often called only for its throw
    if (result < 0) throw Error(EIO, "cannot use '{}': {}", uri_, nbd_get_error());
    return result;
  }

  std::string uri_;
  Descriptor claim_;
  uint64_t bytes_ = 0;
  uint64_t unit_bytes_ = 1;  // The server's minimum block size.
  uint64_t piece_bytes_ = kMiB;
  std::deque<Command> in_flight_;  // Outlives the handle, which points into it.
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_{nbd_create(), nbd_close};
};

struct Contact {
  std::unique_ptr<NbdTarget> target;
  bool is_source;
};

Contact make_contact(const std::string& uri, BackupSource& source) {
  const uint64_t arrivals = source.arrivals();
  auto target = std::make_unique<NbdTarget>(uri);
  const std::optional<ExportDescription> description = target->description();
  if (description) return {std::move(target), description->server == source.opening_id()};
  // A filter can hide the description, and the first release has none. The source still notices our connection.
  const bool noticed = source.arrivals() > arrivals;
  const bool same_process = source.opening_id().empty() && peer_of(target->socket()).pid == source.process();
  return {std::move(target), noticed || same_process};
}

}  // namespace

Error own_export(const std::string& target) {
  // EBUSY makes the caller try again: the source may have noticed another client's connection, not ours.
  return {EBUSY, "'{}' is the image's own export; give another target, or use `logdisk snapshot rollback`", target};
}

bool leads_to_source(const std::string& uri, BackupSource& source) {
  try {
    return make_contact(uri, source).is_source;
  } catch (const Error&) {
    return false;
  }
}

std::unique_ptr<BackupTarget> open_nbd_target(const std::string& uri, Access access, BackupSource& source) {
  Contact contact = make_contact(uri, source);
  if (access == Access::kRead) return std::move(contact.target);
  if (contact.target->is_read_only()) throw Error(EROFS, "'{}' is read-only; give a writable export", uri);
  if (contact.is_source) throw own_export(uri);
  if (const auto description = contact.target->description(); description && !description->others.empty()) {
    throw Error(EBUSY, "'{}' is in use by {}; detach it there first, or give another target", uri, description->others);
  }
  contact.target->claim();
  return std::move(contact.target);
}

}  // namespace logdisk
