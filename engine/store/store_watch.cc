#include "engine/store/store_watch.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/file_condition.h"
#include "engine/store/layers.h"

namespace logdisk {
namespace {

// The waits between two looks, while the store is being written and while it is not. inotify reports neither a remount
// nor what another host does.
constexpr int kBusyMilliseconds = 1000;
constexpr int kIdleMilliseconds = 10'000;

int64_t change_time_of(const HostFile& file) {
  const timespec time = file.status().st_ctim;
  return time.tv_sec * 1'000'000'000 + time.tv_nsec;
}

}  // namespace

void StoreWatch::Mark::take_from(const std::byte* block) { std::memcpy(start.emplace().data(), block, sizeof *start); }

void StoreWatch::Marks::forget_records(uint64_t offset, uint64_t bytes) {
  for (Mark& record : records) {
    if (record.within(offset, bytes)) record = {};
  }
}

StoreWatch::Change::Change(StoreWatch& watch) : watch_(watch) {
  watch.require_intact();
  watch.changing_.lock_shared();
}

void StoreWatch::start(uint64_t needed_bytes) {
  ending_ = Descriptor(eventfd(0, EFD_CLOEXEC));
  if (!ending_) throw system_error(errno, "cannot watch the image");
  events_ = Descriptor(inotify_init1(IN_CLOEXEC | IN_NONBLOCK));
  if (!listen(true)) events_ = {};
  needed_bytes_ = needed_bytes;
  change_time_ = change_time_of(file_);
  const MutexLock lock(mutex_);
  for (size_t copy = 0; copy < kRootPlaces.size(); ++copy) {
    marks_.superblocks[copy] = read_mark(byte_offset(kSuperblockPlaces[copy]));
    marks_.roots[copy] = read_mark(byte_offset(kRootPlaces[copy]));
  }
  started_ = true;
}

// Our own writes would each cause an event, so writes are listened to only while we make none.
bool StoreWatch::listen(bool to_every_write) {
  const uint32_t kinds = IN_ATTRIB | IN_MOVE_SELF | IN_OPEN | IN_CLOSE | (to_every_write ? IN_MODIFY : 0);
  bool listening = false;
  for (const Layer& layer : file_.layers()) {
    // Other partitions' users write to what is only partly ours.
    if (layer.whole()) listening |= inotify_add_watch(events_.get(), layer.descriptor_path().c_str(), kinds) >= 0;
  }
  return listening;
}

bool StoreWatch::has_events() const {
  int bytes = 0;
  return ioctl(events_.get(), FIONREAD, &bytes) == 0 && bytes > 0;
}

void StoreWatch::take_events() {
  // The events of a file carry no name, so all have the same size.
  for (inotify_event event{}; read(events_.get(), &event, sizeof event) > 0;) {
    if ((event.mask & IN_CLOSE) != 0 && visitors_ > 0) --visitors_;
    if ((event.mask & IN_OPEN) != 0 && visitors_++ == 0) {
      visit_end_ = std::chrono::steady_clock::now() + std::chrono::milliseconds(kBusyMilliseconds);
    }
  }
}

void StoreWatch::wait() {
  std::array<pollfd, 2> polled{{{events_.get(), POLLIN, 0}, {ending_.get(), POLLIN, 0}}};
  poll(polled.data(), polled.size(), busy_ ? kBusyMilliseconds : kIdleMilliseconds);
  const bool stirred = has_events();
  if (stirred) suspect_ = true;
  const bool was_busy = std::exchange(busy_, wrote_.exchange(false) || stirred);
  if (busy_ != was_busy) listen(!busy_);
  if (std::chrono::steady_clock::now() >= visit_end_) visitors_ = 0;
  if (stirred) take_events();
  // An idle server reads nothing, so that its disk can spin down.
  const int64_t change_time = change_time_of(file_);
  if (std::exchange(change_time_, change_time) != change_time || busy_ || was_busy) verify();
  suspect_ = visitors_ > 0;
  const MutexLock lock(mutex_);
  marks_.records.back() = marks_.records.front();
}

void StoreWatch::end_waiting() { eventfd_write(ending_.get(), 1); }

void StoreWatch::verify() {
  verify_size();
  if (lost_ || !marks_differ()) return;
  // A write of our own may have been in flight.
  const ExclusiveLock still(changing_);
  if (marks_differ()) lose(ImageState::kOverwritten, "overwritten by another program");
}

void StoreWatch::verify_size() {
  const uint64_t needed = needed_bytes_;
  const off_t size = lseek(file_.get(), 0, SEEK_END);
  if (size < 0 || static_cast<uint64_t>(size) >= needed) return;
  lose(ImageState::kTruncated, "truncated by another program, perhaps to overwrite it");
}

StoreWatch::Mark StoreWatch::read_mark(uint64_t offset) const {
  Mark mark{offset};
  Block block;
  if (pread(file_.get(), block.data(), kBlockBytes, static_cast<off_t>(offset)) == kBlockBytes) {
    mark.take_from(block.data());
  }
  return mark;
}

bool StoreWatch::marks_differ() {
  MutexLock lock(mutex_);
  const Marks marks = marks_;
  lock.unlock();
  const auto differs = [this](const Mark& mark) {
    if (!mark.start) return false;
    const Mark found = read_mark(mark.offset);
    return found.start && found.start != mark.start;
  };
  // One bad copy is mere damage, which a check finds and the other copy makes up for.
  return std::ranges::all_of(marks.superblocks, differs) || std::ranges::all_of(marks.roots, differs) ||
         std::ranges::any_of(marks.records, differs);
}

void StoreWatch::lose(ImageState state, const std::string& what) {
  const MutexLock lock(mutex_);
  if (lost_) return;
  loss_ = {state, fmt::format("'{}' was {}", file_.path(), what)};
  lost_ = true;
}

StoreCondition StoreWatch::condition() {
  StoreCondition found = condition_of(file_);
  const MutexLock lock(mutex_);
  if (!lost_) return found;
  found.state = loss_.state;
  found.change = loss_.change;
  return found;
}

void StoreWatch::require_intact() {
  if (!started_) return;
  // The order matters: wait() sets suspect_ before it takes the events.
  const bool doubtful = events_ ? has_events() || suspect_ : !wrote_;
  doubtful ? verify() : verify_size();
  if (!lost_) return;
  const MutexLock lock(mutex_);
  throw Error(EIO, "{}", loss_.change);
}

void StoreWatch::wrote(std::span<const Transfer> batch) {
  if (!started_ || batch.empty()) return;
  wrote_ = true;
  const MutexLock lock(mutex_);
  Mark& newest = marks_.records.front();
  for (const Transfer& transfer : batch) {
    marks_.forget_records(transfer.offset, transfer.bytes);
    if (transfer.offset >= kHeaderBlocks * kBlockBytes) continue;
    // From now on the root tells the image from any earlier copy.
    newest = {};
    for (std::array<Mark, 2>* copies : {&marks_.superblocks, &marks_.roots}) {
      for (Mark& mark : *copies) {
        if (mark.within(transfer.offset, transfer.bytes))
          mark.take_from(transfer.data + (mark.offset - transfer.offset));
      }
    }
  }
  if (std::memcmp(batch.front().data, kRecordMagic.data(), kRecordMagic.size()) != 0) return;
  newest.offset = batch.front().offset;
  newest.take_from(batch.front().data);
}

void StoreWatch::forget(uint64_t offset, uint64_t bytes) {
  wrote_ = true;
  const MutexLock lock(mutex_);
  marks_.forget_records(offset, bytes);
}

void StoreWatch::expect_size(uint64_t bytes) { needed_bytes_ = std::max<uint64_t>(needed_bytes_, bytes); }

}  // namespace logdisk
