#include "replica/restored_base.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/padded_text.h"
#include "engine/base/stripe_set.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/edition_reader.h"
#include "replica/fetch.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/holds.h"
#include "replica/index.h"
#include "replica/link.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

// Scattered blocks lie in many packs, and each window costs a request to each of those.
constexpr uint64_t kWindowBlocks = 64 * kMiB / kBlockBytes;
constexpr size_t kWindowStripes = 4096;
// A server does not start without its base, and should say so soon.
constexpr std::chrono::seconds kOpeningTime(20);
// How long a stop waits for the hold to be removed.
constexpr std::chrono::seconds kLastReleaseTime(2);

class RestoredBase final : public Base {
 public:
  RestoredBase(const BaseItem& item, Source source, Clock& clock, std::string holder, std::function<void()> opened)
      : item_(item),
        source_(std::move(source)),
        clock_(clock),
        holder_(std::move(holder)),
        on_opened_(std::move(opened)) {}

  void read(Lba first, std::span<Block> blocks) override {
    use([&](Opened& opened) { opened.reader->read(first, blocks); });
  }

  void read_in_bulk(Lba first, std::span<Block> blocks) override {
    const MutexLock lock(window_mutex_);
    // What fails may lie beyond the blocks that are wanted.
    if ((first < window_start_ || first + blocks.size() > window_end_) && !fill_window(first, first + blocks.size()))
      return read(first, blocks);
    for (size_t i = 0; i < blocks.size(); ++i) {
      const auto found = std::ranges::lower_bound(in_window_, first + i);
      blocks[i] = found != in_window_.end() && *found == first + i ? window_[found - in_window_.begin()] : Block{};
    }
  }

  Lba skip_holes(Lba from, Lba end) override {
    Lba next;
    use([&](Opened& opened) { next = opened.reader->next_stripe(stripe_of(from), end); });
    return std::max(from, next);
  }

  void verify() override {
    use([](Opened& /*opened*/) {});
  }

  void require_still_there() override {
    use([&](Opened& opened) { read_own_head(opened.archive); });
  }

  [[nodiscard]] bool is_replica() const override { return true; }

  void disconnect() override {
    use([](Opened& opened) { opened.archive.link.reconnect(); });
  }

  void cancel() override {
    cancelled_ = true;
    const MutexLock lock(state_mutex_);
    if (opened_) opened_->archive.link.set_deadline({});
    release_by_ = std::min<Duration>(release_by_, clock_.elapsed() + kLastReleaseTime);
    if (releasing_) releasing_->set_deadline(release_by_);
  }

  void release() override {
    {
      const MutexLock lock(window_mutex_);
      window_end_ = window_start_;
      window_.reset();
    }
    if (source_.location.empty()) return;
    try {
      remove_lasting_hold(link_for_releasing(), item_.restored.hold);
    } catch (const Error& error) {
      throw Error(error.code(),
                  "the image is whole, but its hold '{}/{}' may be left: {}; a server or `logdisk flatten` tries "
                  "again, or you can remove it",
                  source_.location, object_name(kHolds, item_.restored.hold), error.cause());
    }
  }

  [[nodiscard]] std::string source() const override { return source_.location; }

  [[nodiscard]] std::string failure() const override {
    const MutexLock lock(state_mutex_);
    return failure_;
  }

 private:
  struct Opened {
    Opened(const Source& source, Clock& clock) : archive(source, clock) {}

    Archive archive;
    std::optional<EditionReader> reader;
  };

  // Fetches the blocks with data from `first` on, at least up to `least_end`. Returns false if it cannot.
  bool fill_window(Lba first, Lba least_end) REQUIRES(window_mutex_) try {
    window_end_ = window_start_ = first;
    in_window_.clear();
    Opened& opened = open();
    const Lba end{item_.size.blocks};
    std::vector<Wanted> wanted;
    Lba stripe = opened.reader->next_stripe(stripe_of(first), end);
    for (size_t stripes = 0;
         stripe < end && (stripe < least_end || (wanted.size() < kWindowBlocks && stripes < kWindowStripes));
         ++stripes) {
      const EditionReader::Stripe pieces = opened.reader->look(stripe);
      for (Lba block = std::max(first, stripe); block < stripe + kStripeBlocks; ++block) {
        if (pieces[block - stripe].content == Content::kLost) return false;
        if (pieces[block - stripe].content == Content::kZero) continue;
        wanted.push_back({pieces[block - stripe]});
        in_window_.push_back(block);
      }
      stripe = opened.reader->next_stripe(stripe + kStripeBlocks, end);
    }
    window_.reset();
    window_ = make_passing_blocks(wanted.size() + 1);
    for (size_t i = 0; i < wanted.size(); ++i) wanted[i].into = window_[i].data();
    fetch_blocks(opened.archive, std::move(wanted));
    window_end_ = stripe;
    set_failure({});
    return true;
  } catch (const Error&) {
    return false;
  }

  void use(const std::function<void(Opened&)>& work) {
    std::string failure;
    try {
      work(open());
    } catch (const Error& error) {
      failure = fmt::format("the disk has not all arrived from its replica, which cannot be read: {}", error.what());
    }
    set_failure(failure);
    if (!failure.empty()) throw Error(kBaseError, "{}", failure);
  }

  void set_failure(const std::string& failure) {
    const MutexLock lock(state_mutex_);
    failure_ = failure;
  }

  Opened& open() {
    const MutexLock turn(opening_mutex_);
    Opened& opened = connect();
    if (opened.reader) return opened;
    const RestoredView& view = item_.restored;
    limit(opened.archive.link, clock_.elapsed() + kOpeningTime);
    const Head head = read_own_head(opened.archive);
    on_opened_();
    keep_held(opened.archive, head);
    limit(opened.archive.link, Duration::max());
    opened.reader.emplace(opened.archive, head, Edition{{view.line}, view.version}, IndexReader::Pace::kLookUp);
    return opened;
  }

  Head read_own_head(Archive& archive) const try {
    const RestoredView& view = item_.restored;
    Head head = archive.read_head(view.head);
    if (archive.sealer()->preamble().replica_id != view.replica_id)
      throw Error(ESTALE, "'{}' is another replica; give base= naming the one that the image was restored from",
                  source_.location);
    if (head.digest() != item_.samples || head.find({view.line}) == nullptr)
      throw Error(kObjectError, "'{}' is not the head that the image was restored from",
                  archive.link.describe(object_name(kHeads, view.head)));
    return head;
  } catch (const Error& error) {
    if (error.code() != kObjectError) throw;
    // No other head will do.
    throw Error(kObjectError, "{}; put the original back, or restore again", error.cause());
  }

  void keep_held(Archive& archive, const Head& head) const {
    if (has_hold(archive.link, item_.restored.hold)) return;
    try {
      put_lasting_hold(archive, item_.restored.hold, head, holder_);
      log(LogLevel::kWarning,
          "this copy of the image now has a hold of its own in the replica; if it was moved, remove the former one, "
          "which `logdisk replica list` names");
    } catch (const Error& error) {
      if (error.code() != EREMOTEIO) throw;
      log(LogLevel::kWarning,
          fmt::format("this copy of the image has no hold in the replica, so what it needs may be collected: {}",
                      error.what()));
    }
  }

  // It is apart from the readers' link, which needs the key and has no deadline.
  Link& link_for_releasing() {
    const MutexLock lock(state_mutex_);
    Link& link = releasing_ ? *releasing_ : releasing_.emplace(source_, clock_, Link::Limits{});
    link.set_deadline(std::min<Duration>(release_by_, clock_.elapsed() + kOpeningTime));
    return link;
  }

  Opened& connect() {
    if (source_.location.empty()) {
      throw Error(
          EPERM,
          "it says that this is '{}', but nobody here has agreed to that for this copy of the image; if you trust "
          "it, serve the image once with base= naming it, and any replica-key=",
          text_of(item_.source));
    }
    const MutexLock lock(state_mutex_);
    if (opened_) return *opened_;
    if (!source_.key_path.empty() && access(source_.key_path.c_str(), R_OK) != 0) {
      throw Error(ENOKEY,
                  "its key file '{}' cannot be read; put that back, or serve the image once with replica-key= naming "
                  "where it is now",
                  source_.key_path);
    }
    return *(opened_ = std::make_unique<Opened>(source_, clock_));
  }

  void limit(Link& link, Duration deadline) {
    const MutexLock lock(state_mutex_);
    link.set_deadline(cancelled_ ? Duration{} : deadline);
  }

  const BaseItem item_;
  const Source source_;
  Clock& clock_;
  const std::string holder_;
  const std::function<void()> on_opened_;
  std::atomic<bool> cancelled_ = false;

  Mutex window_mutex_;  // Taken first.
  Blocks window_ GUARDED_BY(window_mutex_);
  std::vector<Lba> in_window_ GUARDED_BY(window_mutex_);
  Lba window_start_ GUARDED_BY(window_mutex_);
  Lba window_end_ GUARDED_BY(window_mutex_);
  Mutex opening_mutex_;
  mutable Mutex state_mutex_;  // Taken last, even after the engine's lock.
  std::unique_ptr<Opened> opened_ GUARDED_BY(state_mutex_);
  std::optional<Link> releasing_ GUARDED_BY(state_mutex_);
  Duration release_by_ GUARDED_BY(state_mutex_) = Duration::max();
  std::string failure_ GUARDED_BY(state_mutex_);
};

}  // namespace

std::shared_ptr<Base> make_restored_base(const BaseItem& item, Source source, Clock& clock, std::string holder,
                                         std::function<void()> opened) {
  return std::make_shared<RestoredBase>(item, std::move(source), clock, std::move(holder), std::move(opened));
}

}  // namespace logdisk::replica
