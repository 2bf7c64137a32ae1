#include "engine/store/users.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <filesystem>
#include <sstream>
#include <string>
#include <vector>

#include "engine/store/file_id.h"
#include "engine/store/kernel_files.h"
#include "engine/store/layers.h"

namespace logdisk {
namespace {

// The words of a line in /proc, which writes a space or the like within a word as a backslash and three octal digits.
std::vector<std::string> words_of(const std::string& line) {
  std::vector<std::string> words;
  std::istringstream rest(line);
  for (std::string word; rest >> word; words.push_back(word)) {
    for (size_t at = 0; (at = word.find('\\', at)) != std::string::npos; ++at) {
      word.replace(at, 4, 1, static_cast<char>(std::strtol(word.substr(at + 1, 3).c_str(), nullptr, 8)));
    }
  }
  return words;
}

pid_t pid_in(const std::string& text) { return static_cast<pid_t>(std::strtol(text.c_str(), nullptr, 10)); }
std::string hex_device(FileId file) { return fmt::format("{:02x}:{:02x}", major(file.device), minor(file.device)); }

// The process that took each lock. It may have forked and ended since, and is -1 for a lock of an open file.
std::vector<pid_t> listed_lockers(FileId file) {
  const std::string wanted = fmt::format("{}:{}", hex_device(file), file.inode.value_or(0));
  std::vector<pid_t> lockers;
  for (const std::string& line : lines_of("/proc/locks")) {
    const std::vector<std::string> words = words_of(line);
    if (words.size() > 5 && words[5] == wanted) lockers.push_back(pid_in(words[4]));
  }
  return lockers;
}

bool descriptor_has_use(const std::filesystem::path& fdinfo, Use use) {
  return use == Use::kOpen || std::ranges::any_of(lines_of(fdinfo), [&](const std::string& line) {
           if (use == Use::kLock) return line.starts_with("lock:");
           return line.starts_with("flags:") && (std::stol(words_of(line).at(1), nullptr, 8) & O_ACCMODE) != O_RDONLY;
         });
}

bool has_mapped(const std::filesystem::path& process, FileId file) {
  const std::string inode = fmt::format(" {} ", *file.inode);
  return std::ranges::any_of(lines_of(process / "maps"), [&](const std::string& line) {
    if (line.find(inode) == std::string::npos) return false;
    // Btrfs lists another device here than stat() gives, so the name is tried too.
    const size_t name = line.find('/');
    return line.find(hex_device(file) + inode) != std::string::npos ||
           (name != std::string::npos && FileId::at(line.substr(name)) == file);
  });
}

bool process_has_use(const std::filesystem::path& process, FileId file, Use use) {
  for (const std::filesystem::path& entry : entries_of(process / "fd")) {
    if (FileId::at(entry) == file && descriptor_has_use(process / "fdinfo" / entry.filename(), use)) return true;
  }
  return use != Use::kLock && !file.is_device() && has_mapped(process, file);
}

// This process and its ancestors.
std::vector<pid_t> callers() {
  std::vector<pid_t> found;
  for (pid_t process = getpid(); process > 0;) {
    found.push_back(process);
    // The parent is the second word after the name, which may itself hold any character.
    const std::string stat = text_in(fmt::format("/proc/{}/stat", process));
    const std::vector<std::string> words = words_of(stat.substr(stat.rfind(')') + 1));
    process = words.size() > 1 ? pid_in(words[1]) : 0;
  }
  return found;
}

std::string mount_point_of(FileId device) {
  const std::string numbers = fmt::format("{}:{}", major(device.device), minor(device.device));
  const std::string node = device_path(device);
  for (const std::string& line : lines_of("/proc/self/mountinfo")) {
    const std::vector<std::string> words = words_of(line);
    // Btrfs makes up its numbers, so the source, which is the last word but one, is tried too.
    if (words.size() > 5 && (words[2] == numbers || words[words.size() - 2] == node)) return words[4];
  }
  return {};
}

bool is_swap(FileId file) {
  return std::ranges::any_of(lines_of("/proc/swaps"), [&](const std::string& line) {
    return line.starts_with('/') && FileId::at(words_of(line).front()) == file;
  });
}

}  // namespace

std::vector<pid_t> processes_using(FileId file, Use use) {
  std::vector<pid_t> found;
  const std::vector<pid_t> trusted = use == Use::kContent ? callers() : std::vector<pid_t>();
  for (const std::filesystem::path& entry : entries_of("/proc")) {
    const pid_t process = pid_in(entry.filename());
    if (process <= 0 || (process == getpid() && use != Use::kLock)) continue;
    if (std::ranges::count(trusted, process) == 0 && process_has_use(entry, file, use)) found.push_back(process);
  }
  if (!found.empty() || use != Use::kLock) return found;
  // Other users' descriptors are hidden, but their locks are not.
  for (const pid_t process : listed_lockers(file)) {
    if (!process_name(process).empty() && std::ranges::count(found, process) == 0) found.push_back(process);
  }
  return found;
}

bool is_open_in_caller(FileId file) {
  return std::ranges::any_of(
      callers(), [&](pid_t process) { return process_has_use(fmt::format("/proc/{}", process), file, Use::kContent); });
}

bool has_listed_lock(FileId file) { return !file.is_device() && !listed_lockers(file).empty(); }

std::string process_name(pid_t process) { return text_in(fmt::format("/proc/{}/comm", process)); }

std::string describe_processes(const std::vector<pid_t>& processes) {
  constexpr size_t kMostNamed = 3;
  std::string text;
  for (size_t i = 0; i < std::min(processes.size(), kMostNamed); ++i) {
    if (i > 0) text += " and ";
    text += processes[i] == getpid() ? "this command"
                                     : fmt::format("process {} ({})", processes[i], process_name(processes[i]));
  }
  return processes.size() > kMostNamed ? fmt::format("{} and {} more", text, processes.size() - kMostNamed) : text;
}

std::string describe_kernel_use(FileId file) {
  if (is_swap(file)) return "the kernel as swap space";
  if (!file.is_device()) return {};
  if (const std::string point = mount_point_of(file); !point.empty()) return fmt::format("the mount on '{}'", point);
  if (const std::vector<std::string> holders = holders_of(file); !holders.empty()) return holders.front();
  for (const Layer& partition : partitions_of(file)) {
    if (const std::string user = describe_kernel_use(partition.id); !user.empty()) {
      return fmt::format("{}, through {}", user, partition.path);
    }
  }
  return {};
}

}  // namespace logdisk
