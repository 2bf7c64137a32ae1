// Who uses a file or a device, as far as /proc shows it to this process.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "engine/store/file_id.h"

namespace logdisk {

enum class Use {
  kLock,     // Holds a lock of any kind.
  kContent,  // Has it open for writing, or mapped. This process and its ancestors are left out.
  kOpen,     // Has it open at all. This process is left out.
};

std::vector<pid_t> processes_using(FileId file, Use use);

// Whether this process or an ancestor has the file open for writing, as a script has a temporary file that it made.
bool is_open_in_caller(FileId file);

// Whether the kernel lists a lock on a regular file. This needs no access to the file or to the lock's holder.
bool has_listed_lock(FileId file);

std::string process_name(pid_t process);

// These two give words that can follow "in use by", or an empty string if there is no such user.
std::string describe_processes(const std::vector<pid_t>& processes);
// A mount, a swap area or a device that is built on the file, the device or one of its partitions.
std::string describe_kernel_use(FileId file);

}  // namespace logdisk
