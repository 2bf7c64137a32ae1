// Keeps a replica up to date, without a thread: ReplicaWorker drives it, and so does the simulator. Private to disk/.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>

#include "disk/open_image.h"
#include "disk/replica_backlog.h"
#include "disk/replica_claim.h"
#include "disk/replica_reports.h"
#include "disk/replica_settings.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
#include "replica/archive.h"
#include "replica/collector.h"
#include "replica/head.h"
#include "replica/publisher.h"

namespace logdisk {

// One thread at a time may call, except as noted. After an error, the next call starts from what the replica has.
class Replicator {
 public:
  // Runs between pieces of work, with the bytes that were read. It may sleep, and may throw to cancel.
  using Pause = std::function<void(uint64_t bytes)>;

  // A block is given up as lost only once it has failed this many rounds, since it is not read again.
  static constexpr unsigned kRoundsPerDamage = 3;

  // Throws if the key or the service's settings cannot be read. It makes no request.
  Replicator(OpenImage& image, ReplicaSettings chosen);

  // Throws if the replica answers at once, and is not for this image or this key. It leaves no connection open.
  void probe();
  // Makes one upload, if anything has changed. Returns whether the replica now has all that came before the call.
  bool send(const Pause& pause);
  // Throws unless the replica is still as this server left it. Collecting that was put off may go on afterwards.
  void confirm();
  // Takes a short step of collecting dead data. Returns false if none was due.
  bool collect();
  [[nodiscard]] bool wants_collecting() const;

  // ---- Any thread may call these.

  [[nodiscard]] ReplicaStatus status() const EXCLUDES(engine_lock);
  // The outcome of verifying the replica: a problem, or empty for none.
  void set_damage(const std::string& problem);
  // From that reading of Clock::elapsed() on, requests are cancelled.
  void set_deadline(Duration deadline) { archive_.link.set_deadline(deadline); }

  const ReplicaSettings settings;

 private:
  void connect();
  [[nodiscard]] size_t fixed_runs();
  [[nodiscard]] std::string damage() const;
  [[nodiscard]] bool has_news() EXCLUDES(engine_lock);
  void note_damage(const std::string& problem);
  void note_head(const replica::Head& head);
  void note_error(const std::string& message);
  void note_progress(bool is_current, Duration as_of);
  template <class Work>
  auto guarded(Work work);

  OpenImage& image_;
  Engine& engine_;
  replica::Archive archive_;
  Backlog backlog_{engine_};
  ReplicaClaim claim_{engine_, settings.takeover};
  std::optional<replica::Publisher> publisher_;
  bool is_claimed_ = false;
  std::optional<replica::Collector> collector_;
  std::optional<size_t> damaged_runs_;  // How many of the first runs may have a bad object.
  unsigned failed_reads_ = 0;           // The rounds in a row that met a damaged block.
  // Collecting rests after the replica has refused it.
  Duration collecting_rest_{};
  Duration collecting_resumes_{};

  mutable Mutex mutex_;  // Taken last.
  ReplicaStatus status_ GUARDED_BY(mutex_);
  // A bad object. Uploads go on, but nothing is collected, and the replica never counts as current.
  std::string damage_ GUARDED_BY(mutex_);
  bool is_behind_ GUARDED_BY(mutex_) = true;  // Apart from the changes that the engine has noted since the last cut.
  // The reading of Clock::elapsed() up to which the replica is known to have everything.
  Duration current_at_ GUARDED_BY(mutex_);
};

}  // namespace logdisk
