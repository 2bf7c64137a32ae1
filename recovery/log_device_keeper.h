// Finds, claims and frees an image's log device, and refuses an image whose flushed writes cannot be had.
//
// The root names a device only while the device's head has the same claim: a claim reaches the device before the root,
// and leaves the root before the device. So if the root names a claim that is nowhere to be found, writes are missing.
#pragma once

#include <cstdint>
#include <exception>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "engine/log/inheritance.h"
#include "engine/store/annex.h"
#include "engine/store/log_device.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"

namespace logdisk {

struct LogDeviceChoice {
  std::string path;  // Empty for none.
  std::optional<uint64_t> bytes;
  bool accept_loss = false;
  bool search = false;   // Whether to try the path that the root names, if none is given.
  bool commits = false;  // Whether clients may write.
};

// Any thread may call the const methods, and one at a time the others.
class LogDeviceKeeper {
 public:
  // Opens and locks the device, and makes a missing file. Throws ENOMEDIUM if flushed writes are missing and their loss
  // is not accepted, and other errors if the chosen device may not be used.
  LogDeviceKeeper(Annex& annex, const Header& header, LogDeviceChoice choice, bool store_is_writable);

  // Extends `tail` with the last server's commits, and returns what the store lacks. May throw ENOMEDIUM too.
  Inheritance continue_tail(Tail& tail, const Header& header);
  // Throws ENOMEDIUM unless the loss is accepted. `why` says why the last server's commits cannot be had.
  void give_up(std::string_view why);
  [[nodiscard]] bool gave_up() const { return gave_up_; }

  // ---- The root must name no device during these. A failure of the device is only logged.

  // Has `engine` commit to the chosen device, and returns what the root must now say. Without one, it calls release().
  LogDeviceName claim(Engine& engine, uint64_t id) EXCLUDES(engine_lock);
  // Frees the device for any image.
  void release();

  // The device that is open, or empty.
  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] uint64_t bytes() const { return device_ ? device_->blocks() * kBlockBytes : 0; }
  // Whether clients' flushes are meant to go to it.
  [[nodiscard]] bool is_chosen() const { return choice_.commits && !choice_.path.empty(); }

 private:
  // Returns why there is no device with the claim that the root names, or nothing if there is one.
  std::string find(bool store_is_writable);
  void prepare();
  void require_free();
  void write_head(DeviceHead head);
  [[nodiscard]] bool has_claim(uint64_t claim) const;
  [[nodiscard]] bool was_claimed_by_this_store() const;
  [[nodiscard]] bool original_may_remain() const;
  [[nodiscard]] std::string describe_original() const;
  [[nodiscard]] Error refusal(std::string_view why) const;

  Annex& annex_;
  const LogDeviceChoice choice_;
  const LogDeviceName named_;
  const uint64_t image_id_;
  const uint64_t checkpoint_;  // The number of the root with which the image was opened.
  const bool needed_;          // Whether the store may lack writes that the named device has.
  bool gave_up_ = false;
  std::string path_;
  std::unique_ptr<LogDevice> device_;
  std::optional<DeviceHead> head_;
};

}  // namespace logdisk
