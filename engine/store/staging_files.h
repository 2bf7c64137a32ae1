// The files in shared memory in which one store's servers stage their writes.
//
// A file is named logdisk-STORE-ID, and only its owner may use it. Its server holds a lock on it. Its first block says
// where the image is, so that any later server can tell when the file is of no more use.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "engine/store/annex.h"

namespace logdisk {

// See Annex for the methods.
class StagingFiles {
 public:
  // `identity` is the store's on this host, and `image` its name.
  StagingFiles(const std::string& identity, const std::string& image);

  [[nodiscard]] std::unique_ptr<SharedMemory> create(uint64_t id) const;
  [[nodiscard]] std::unique_ptr<SharedMemory> open(uint64_t id, uint32_t user) const;
  void remove_all_but(uint64_t kept) const;

 private:
  [[nodiscard]] std::string path_of(uint64_t id) const;

  std::string folder_;
  std::string prefix_;
  std::string image_path_;  // Empty unless the store is a regular file.
};

}  // namespace logdisk
