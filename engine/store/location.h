// How an image is named, and the ways in which it can be opened. A name is a path or `rbd:POOL/IMAGE`.
#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>
#include <vector>

namespace logdisk {

enum class Access {
  kRead,            // Shared with other readers.
  kWrite,           // Exclusive.
  kWriteIfAllowed,  // kWrite, or kRead where permissions or the medium forbid writing.
};

struct OpenOptions {
  Access access = Access::kWrite;
  bool takeover = false;  // Fence the present owner. Only a store that hosts share supports this.
};

// What has become of a served image's file.
enum class ImageState { kOk, kMoved, kRemoved, kReplaced, kTruncated, kOverwritten };

struct StoreCondition {
  ImageState state = ImageState::kOk;
  std::string change;      // The state in words, or empty for kOk.
  std::string unwritable;  // Why nothing can be written, or empty.

  // Whether the file that the server has open no longer holds its image.
  [[nodiscard]] bool is_lost() const { return state == ImageState::kTruncated || state == ImageState::kOverwritten; }
};

// A string that can be part of a file name. It is the same for every spelling of one image, and differs from that of
// every other image on this host.
std::string store_identity(const std::string& image);

// Like store_identity(), but for the place where the path leads, whichever file is there and even if none is.
std::string path_identity(const std::string& path);

// ---- For finding the server of a file or a device. For an RBD image these find nothing.

// Whether another's lock would refuse this access now.
bool is_locked(const std::string& image, Access access);
// The identities of the loop devices and backing files that show the very same bytes.
std::vector<std::string> alias_identities(const std::string& image);
// Whether writing to one of the two paths could change the other: by a link, a loop device or a partition.
bool share_storage(const std::string& one, const std::string& other);
// The nbdkit processes that hold the image or an alias of it, as far as /proc shows them.
std::vector<pid_t> serving_processes(const std::string& image);

// An RBD store has threads of its own, so it must be opened after any fork.
inline bool is_rbd(std::string_view image) { return image.starts_with("rbd:"); }

inline bool is_nbd_uri(std::string_view name) {
  return name.starts_with("nbd") && name.find("://") != std::string_view::npos;
}

inline constexpr std::string_view kFullPoolRemedy = "raise its quota or free space in the cluster, and see `ceph df`";

}  // namespace logdisk
