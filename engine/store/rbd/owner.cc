#include "engine/store/rbd/owner.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <ios>
#include <random>
#include <sstream>
#include <string_view>
#include <system_error>

#include "engine/base/host_name.h"

namespace logdisk::rbd {
namespace {

constexpr std::string_view kMark = "logdisk";
constexpr const char* kUnknown = "unknown";

struct ProcessState {
  char letter = 0;
  uint64_t start_ticks = 0;
};

std::optional<ProcessState> process_state(pid_t pid) {
  constexpr int kFieldsBetween = 18;
  std::string text;
  std::getline(std::ifstream(fmt::format("/proc/{}/stat", pid)), text, '\0');
  // Parse from the last ')', which ends the command's name: that name may contain anything.
  std::istringstream fields(text.substr(text.rfind(')') + 1));
  ProcessState state;
  fields >> state.letter;
  for (int i = 0; i < kFieldsBetween; ++i) fields >> text;
  return fields >> state.start_ticks ? std::optional(state) : std::nullopt;
}

ino_t namespace_number(const char* path) {
  struct stat status {};
  return stat(path, &status) == 0 ? status.st_ino : 0;
}

std::string own_scope() {
  std::string boot;
  std::ifstream("/proc/sys/kernel/random/boot_id") >> boot;
  const ino_t pids = namespace_number("/proc/self/ns/pid");
  std::error_code ignored;
  const bool proc_shows_our_pids = std::filesystem::read_symlink("/proc/self", ignored) == std::to_string(getpid());
  if (boot.empty() || pids == 0 || !proc_shows_our_pids || !process_state(getpid())) return kUnknown;
  return fmt::format("{}/{}/{}", boot, pids, namespace_number("/proc/self/ns/time"));
}

std::string host_word() {
  std::string name = host_name();
  std::ranges::replace_if(
      name, [](unsigned char letter) { return letter <= ' '; }, '_');
  return name.empty() ? kUnknown : name;
}

}  // namespace

Owner Owner::this_process() {
  std::random_device source;
  return {host_word(), getpid(), own_scope(), process_state(getpid()).value_or(ProcessState{}).start_ticks,
          uint64_t{source()} << 32 | source()};
}

std::optional<Owner> Owner::from_cookie(const std::string& cookie) {
  std::istringstream words(cookie);
  std::string mark;
  Owner owner;
  words >> mark >> owner.host >> owner.pid >> owner.scope >> owner.start_ticks >> std::hex >> owner.nonce;
  return words && mark == kMark && owner.pid > 0 ? std::optional(owner) : std::nullopt;
}

std::string Owner::cookie() const {
  return fmt::format("{} {} {} {} {} {:x}", kMark, host, pid, scope, start_ticks, nonce);
}

std::string Owner::describe() const { return fmt::format("process {} on host {}", pid, host); }

bool Owner::provably_dead() const {
  if (scope == kUnknown || scope != own_scope()) return false;
  // Absence from /proc proves nothing, since it can hide other users' processes.
  if (kill(pid, 0) != 0 && errno == ESRCH) return true;
  const std::optional<ProcessState> state = process_state(pid);
  return state && (state->letter == 'Z' || state->start_ticks != start_ticks);
}

}  // namespace logdisk::rbd
